"""An estimate as its user sees it: tables, findings and messages."""
