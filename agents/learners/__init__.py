"""The learning algorithms, one file each, with their networks and settings."""
