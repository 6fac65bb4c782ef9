-- Version 1. Sets and objects share one series of ids, none of which is used twice. The root is 0, and has no row.
CREATE TABLE item (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    generation INTEGER NOT NULL,
    parent INTEGER NOT NULL,
    -- Only a set has one here.
    name TEXT,
    uid INTEGER NOT NULL,
    gid INTEGER NOT NULL,
    mode INTEGER NOT NULL,
    volume INTEGER NOT NULL,
    -- Its file is on stable storage, so it is an error if that is missing.
    has_file INTEGER NOT NULL,
    pending INTEGER NOT NULL,
    -- In nanoseconds since 1970.
    changed INTEGER NOT NULL
) STRICT;
CREATE INDEX members ON item (parent);
CREATE UNIQUE INDEX sets ON item (name) WHERE name IS NOT NULL;
CREATE INDEX all_sets ON item (id) WHERE name IS NOT NULL;
CREATE INDEX unfinished ON item (id) WHERE pending;

-- One row for each value. A tag with none has an empty blob.
CREATE TABLE tag (
    item INTEGER NOT NULL,
    name TEXT NOT NULL,
    value ANY NOT NULL,
    parent INTEGER NOT NULL,
    -- Set in one row of a tag that has several values.
    is_second INTEGER NOT NULL,
    PRIMARY KEY (item, name, value)
) STRICT, WITHOUT ROWID;
CREATE INDEX by_value ON tag (parent, name, value, item);
CREATE INDEX several ON tag (parent, name, item) WHERE is_second;

-- Removed objects whose files may still exist.
CREATE TABLE trash (id INTEGER PRIMARY KEY, generation INTEGER NOT NULL, volume INTEGER NOT NULL) STRICT;

PRAGMA user_version = 1;
