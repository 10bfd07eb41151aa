"""From a network and its meters to a factored tableau. Not a public interface."""
