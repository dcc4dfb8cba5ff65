"""Period labels as a calendar."""
