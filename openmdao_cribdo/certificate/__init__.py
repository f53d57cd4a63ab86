"""The certificate: the record of what was shown, its JSON and its wording."""
