-- Statements are separated by blank lines. Each may run twice, so an interrupted migration can be run again.
CREATE TABLE IF NOT EXISTS usher_schema (version INTEGER PRIMARY KEY) STRICT;

CREATE TABLE IF NOT EXISTS usher_roles (id TEXT PRIMARY KEY, definition TEXT NOT NULL) STRICT;

CREATE TABLE IF NOT EXISTS usher_policies (id TEXT PRIMARY KEY, definition TEXT NOT NULL) STRICT;

CREATE TABLE IF NOT EXISTS usher_subjects (
  id TEXT PRIMARY KEY,
  attributes TEXT NOT NULL DEFAULT '{}'
) STRICT, WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS usher_assignments (
  subject_id TEXT NOT NULL,
  role_id TEXT NOT NULL,
  scope TEXT NOT NULL DEFAULT '',
  until TEXT,
  until_nanos INTEGER NOT NULL DEFAULT 0 CHECK (until_nanos BETWEEN 0 AND 999),
  PRIMARY KEY (subject_id, role_id, scope)
) STRICT, WITHOUT ROWID;

CREATE INDEX IF NOT EXISTS usher_assignments_by_role ON usher_assignments (role_id);

CREATE TABLE IF NOT EXISTS usher_revision (id INTEGER PRIMARY KEY CHECK (id = 1), revision INTEGER NOT NULL) STRICT;

CREATE TABLE IF NOT EXISTS usher_changes (
  id INTEGER PRIMARY KEY,
  revision INTEGER NOT NULL,
  kind TEXT NOT NULL,
  subject_id TEXT NOT NULL
) STRICT;

CREATE INDEX IF NOT EXISTS usher_changes_by_revision ON usher_changes (revision);

INSERT OR IGNORE INTO usher_revision VALUES (1, 0);

-- SQLite has no procedures. Inserting into this view records a change.
CREATE VIEW IF NOT EXISTS usher_record AS SELECT kind, subject_id FROM usher_changes WHERE 0;

CREATE TRIGGER IF NOT EXISTS usher_record_insert INSTEAD OF INSERT ON usher_record BEGIN
  UPDATE usher_revision SET revision = max(revision + 1, CAST((julianday('now') - 2440587.5) * 86400e6 AS INTEGER));
  INSERT INTO usher_changes (revision, kind, subject_id) SELECT revision, NEW.kind, NEW.subject_id FROM usher_revision;
  DELETE FROM usher_changes WHERE id <= (SELECT max(id) FROM usher_changes) - 10000;
END;

CREATE TRIGGER IF NOT EXISTS usher_roles_insert AFTER INSERT ON usher_roles
BEGIN INSERT INTO usher_record VALUES ('roles', ''); END;

CREATE TRIGGER IF NOT EXISTS usher_roles_update AFTER UPDATE ON usher_roles
BEGIN INSERT INTO usher_record VALUES ('roles', ''); END;

CREATE TRIGGER IF NOT EXISTS usher_roles_delete AFTER DELETE ON usher_roles
BEGIN INSERT INTO usher_record VALUES ('roles', ''); END;

CREATE TRIGGER IF NOT EXISTS usher_policies_insert AFTER INSERT ON usher_policies
BEGIN INSERT INTO usher_record VALUES ('policies', ''); END;

CREATE TRIGGER IF NOT EXISTS usher_policies_update AFTER UPDATE ON usher_policies
BEGIN INSERT INTO usher_record VALUES ('policies', ''); END;

CREATE TRIGGER IF NOT EXISTS usher_policies_delete AFTER DELETE ON usher_policies
BEGIN INSERT INTO usher_record VALUES ('policies', ''); END;

CREATE TRIGGER IF NOT EXISTS usher_subjects_insert AFTER INSERT ON usher_subjects
BEGIN INSERT INTO usher_record VALUES ('subject', NEW.id); END;

CREATE TRIGGER IF NOT EXISTS usher_subjects_update AFTER UPDATE ON usher_subjects
BEGIN INSERT INTO usher_record SELECT 'subject', OLD.id UNION SELECT 'subject', NEW.id; END;

CREATE TRIGGER IF NOT EXISTS usher_subjects_delete AFTER DELETE ON usher_subjects
BEGIN INSERT INTO usher_record VALUES ('subject', OLD.id); END;

CREATE TRIGGER IF NOT EXISTS usher_assignments_insert AFTER INSERT ON usher_assignments
BEGIN INSERT INTO usher_record VALUES ('subject', NEW.subject_id); END;

CREATE TRIGGER IF NOT EXISTS usher_assignments_update AFTER UPDATE ON usher_assignments
BEGIN INSERT INTO usher_record SELECT 'subject', OLD.subject_id UNION SELECT 'subject', NEW.subject_id; END;

CREATE TRIGGER IF NOT EXISTS usher_assignments_delete AFTER DELETE ON usher_assignments
BEGIN INSERT INTO usher_record VALUES ('subject', OLD.subject_id); END;

INSERT INTO usher_record VALUES ('all', '');

INSERT OR IGNORE INTO usher_schema VALUES (1);
