-- Statements are separated by blank lines. Each may run twice, so an interrupted migration can be run again.
-- IDs are VARBINARY because every text collation takes some two different strings for equal.
CREATE TABLE IF NOT EXISTS usher_schema (version INT PRIMARY KEY) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS usher_roles (
  id VARBINARY(512) PRIMARY KEY,
  definition LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS usher_policies (
  id VARBINARY(512) PRIMARY KEY,
  definition LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS usher_subjects (
  id VARBINARY(512) PRIMARY KEY,
  attributes LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL DEFAULT ('{}')
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS usher_assignments (
  subject_id VARBINARY(512) NOT NULL,
  role_id VARBINARY(512) NOT NULL,
  scope VARBINARY(512) NOT NULL DEFAULT '',
  until DATETIME(6),
  until_nanos SMALLINT NOT NULL DEFAULT 0 CHECK (until_nanos BETWEEN 0 AND 999),
  PRIMARY KEY (subject_id, role_id, scope),
  INDEX usher_assignments_by_role (role_id)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC;

CREATE TABLE IF NOT EXISTS usher_revision (id INT PRIMARY KEY CHECK (id = 1), revision BIGINT NOT NULL) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS usher_changes (
  id BIGINT AUTO_INCREMENT PRIMARY KEY,
  revision BIGINT NOT NULL,
  kind VARBINARY(16) NOT NULL,
  subject_id VARBINARY(512) NOT NULL,
  INDEX usher_changes_by_revision (revision)
) ENGINE = InnoDB;

INSERT IGNORE INTO usher_revision VALUES (1, 0);

-- The lock on the revision's row lasts until the commit, so revisions become visible in their order. The log is
-- pruned only now and then, since a long transaction would scan the rows that it has deleted each time.
CREATE PROCEDURE IF NOT EXISTS usher_record(new_kind VARBINARY(16), new_subject VARBINARY(512)) BEGIN
  DECLARE newest BIGINT;
  UPDATE usher_revision SET revision = GREATEST(revision + 1, TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)))
    WHERE id = 1;
  SELECT revision INTO newest FROM usher_revision WHERE id = 1 FOR UPDATE;
  INSERT INTO usher_changes (revision, kind, subject_id) VALUES (newest, new_kind, new_subject);
  SET newest = LAST_INSERT_ID();
  IF newest % 509 = 0 THEN
    DELETE FROM usher_changes WHERE id <= newest - 10000;
  END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_roles_insert AFTER INSERT ON usher_roles
FOR EACH ROW CALL usher_record('roles', '');

CREATE TRIGGER IF NOT EXISTS usher_roles_update AFTER UPDATE ON usher_roles
FOR EACH ROW CALL usher_record('roles', '');

CREATE TRIGGER IF NOT EXISTS usher_roles_delete AFTER DELETE ON usher_roles
FOR EACH ROW CALL usher_record('roles', '');

CREATE TRIGGER IF NOT EXISTS usher_policies_insert AFTER INSERT ON usher_policies
FOR EACH ROW CALL usher_record('policies', '');

CREATE TRIGGER IF NOT EXISTS usher_policies_update AFTER UPDATE ON usher_policies
FOR EACH ROW CALL usher_record('policies', '');

CREATE TRIGGER IF NOT EXISTS usher_policies_delete AFTER DELETE ON usher_policies
FOR EACH ROW CALL usher_record('policies', '');

CREATE TRIGGER IF NOT EXISTS usher_subjects_insert AFTER INSERT ON usher_subjects
FOR EACH ROW CALL usher_record('subject', NEW.id);

CREATE TRIGGER IF NOT EXISTS usher_subjects_update AFTER UPDATE ON usher_subjects
FOR EACH ROW BEGIN
  CALL usher_record('subject', OLD.id);
  IF NEW.id <> OLD.id THEN CALL usher_record('subject', NEW.id); END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_subjects_delete AFTER DELETE ON usher_subjects
FOR EACH ROW CALL usher_record('subject', OLD.id);

CREATE TRIGGER IF NOT EXISTS usher_assignments_insert AFTER INSERT ON usher_assignments
FOR EACH ROW CALL usher_record('subject', NEW.subject_id);

CREATE TRIGGER IF NOT EXISTS usher_assignments_update AFTER UPDATE ON usher_assignments
FOR EACH ROW BEGIN
  CALL usher_record('subject', OLD.subject_id);
  IF NEW.subject_id <> OLD.subject_id THEN CALL usher_record('subject', NEW.subject_id); END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_assignments_delete AFTER DELETE ON usher_assignments
FOR EACH ROW CALL usher_record('subject', OLD.subject_id);

CALL usher_record('all', '');

INSERT IGNORE INTO usher_schema VALUES (1);
