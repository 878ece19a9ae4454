"""The sweep file and the commands."""
