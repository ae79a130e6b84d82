-- Statements are separated by blank lines, and each may run twice. SQLite has one writer at a time in any case, so
-- its log stays as it is. The indexes have every column, since its cache is too small to look each row up quickly.
CREATE TABLE IF NOT EXISTS usher_members (
  group_id TEXT NOT NULL,
  member_id TEXT NOT NULL,
  PRIMARY KEY (member_id, group_id)
) STRICT, WITHOUT ROWID;

CREATE INDEX IF NOT EXISTS usher_members_by_group ON usher_members (group_id, member_id);

CREATE INDEX IF NOT EXISTS usher_assignments_by_scope ON usher_assignments (scope, subject_id, role_id, until, until_nanos);

CREATE INDEX IF NOT EXISTS usher_assignments_by_role_scope ON usher_assignments (role_id, scope, subject_id, until, until_nanos);

DROP INDEX IF EXISTS usher_assignments_by_role;

CREATE TRIGGER IF NOT EXISTS usher_members_insert AFTER INSERT ON usher_members
BEGIN INSERT INTO usher_record VALUES ('subject', NEW.member_id); END;

CREATE TRIGGER IF NOT EXISTS usher_members_update AFTER UPDATE ON usher_members
BEGIN INSERT INTO usher_record SELECT 'subject', OLD.member_id UNION SELECT 'subject', NEW.member_id; END;

CREATE TRIGGER IF NOT EXISTS usher_members_delete AFTER DELETE ON usher_members
BEGIN INSERT INTO usher_record VALUES ('subject', OLD.member_id); END;

-- These name the role. They have new names, so that those of schema 1 can stay until they are there.
CREATE TRIGGER IF NOT EXISTS usher_roles_on_insert AFTER INSERT ON usher_roles
BEGIN INSERT INTO usher_record VALUES ('roles', NEW.id); END;

CREATE TRIGGER IF NOT EXISTS usher_roles_on_update AFTER UPDATE ON usher_roles
BEGIN INSERT INTO usher_record SELECT 'roles', OLD.id UNION SELECT 'roles', NEW.id; END;

CREATE TRIGGER IF NOT EXISTS usher_roles_on_delete AFTER DELETE ON usher_roles
BEGIN INSERT INTO usher_record VALUES ('roles', OLD.id); END;

DROP TRIGGER IF EXISTS usher_roles_insert;

DROP TRIGGER IF EXISTS usher_roles_update;

DROP TRIGGER IF EXISTS usher_roles_delete;

INSERT INTO usher_record VALUES ('all', '');

INSERT OR IGNORE INTO usher_schema VALUES (2);
