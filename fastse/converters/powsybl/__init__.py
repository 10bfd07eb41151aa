"""pypowsybl networks, and through them CGMES, PSS/E RAW, XIIDM and UCTE files."""
