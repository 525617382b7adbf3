"""Old names, retired members and old formats, which keep earlier releases' users working."""
