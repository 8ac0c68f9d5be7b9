"""One analysis with no model: of members' files (`driver`), or of a Dataset (`datasets`)."""
