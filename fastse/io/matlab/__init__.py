"""As much of MATLAB's language and files as MATPOWER cases need. Nothing is ever executed."""
