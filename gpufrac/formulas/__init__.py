"""The formula language, and what can be read off a formula."""
