"""The controller: it decides for every cabinet of a site."""
