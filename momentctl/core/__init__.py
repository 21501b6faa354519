"""Domains, traced laws, argument checks and errors: what every other package stands on."""
