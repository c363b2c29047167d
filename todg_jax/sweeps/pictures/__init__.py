"""The pictures of a stored sweep."""
