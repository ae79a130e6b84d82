-- SQLite has one writer at a time in any case, so its log stays as it is. The three databases share their versions.
INSERT OR IGNORE INTO usher_schema VALUES (2);
