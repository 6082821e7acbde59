"""Files in and out: users' tables, and the archive format of saved results."""
