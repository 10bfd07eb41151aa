"""Finding which kind of error is behind a scan that does not fit. Not a public interface."""
