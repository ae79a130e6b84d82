-- A bulk write raises the revision a few times, and not for each row: a reader has to step over every version of that
-- row which is not committed yet. Statements are separated by blank lines, and each may run twice. Nothing of
-- schema 1 is dropped before all that replaces it is there, so a user who may not create triggers breaks nothing:
-- such a user is stopped by the first statement.
CREATE TRIGGER IF NOT EXISTS usher_probe BEFORE DELETE ON usher_schema FOR EACH ROW DO 0;

DROP TRIGGER IF EXISTS usher_probe;

SET @usher_alter = IF(EXISTS (SELECT 1 FROM information_schema.columns
    WHERE table_schema = DATABASE() AND table_name = 'usher_revision' AND column_name = 'raised'),
  'DO 0', 'ALTER TABLE usher_revision ADD raised INT');

PREPARE usher_alter FROM @usher_alter;

EXECUTE usher_alter;

DEALLOCATE PREPARE usher_alter;

CREATE TABLE IF NOT EXISTS usher_members (
  group_id VARBINARY(512) NOT NULL,
  member_id VARBINARY(512) NOT NULL,
  PRIMARY KEY (member_id, group_id),
  INDEX usher_members_by_group (group_id, member_id)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC;

CREATE PROCEDURE IF NOT EXISTS usher_add_indexes() SQL SECURITY INVOKER BEGIN
  IF NOT EXISTS (SELECT 1 FROM information_schema.statistics
      WHERE table_schema = DATABASE() AND table_name = 'usher_assignments' AND index_name = 'usher_assignments_by_scope') THEN
    ALTER TABLE usher_assignments ADD INDEX usher_assignments_by_scope (scope, subject_id, role_id),
      ADD INDEX usher_assignments_by_role_scope (role_id, scope, subject_id);
  END IF;
  IF EXISTS (SELECT 1 FROM information_schema.statistics
      WHERE table_schema = DATABASE() AND table_name = 'usher_assignments' AND index_name = 'usher_assignments_by_role') THEN
    ALTER TABLE usher_assignments DROP INDEX usher_assignments_by_role;
  END IF;
END;

CALL usher_add_indexes();

DROP PROCEDURE IF EXISTS usher_add_indexes;

INSERT INTO usher_revision (id, revision) VALUES (1, 0) ON DUPLICATE KEY UPDATE raised = NULL;

-- The lock on the revision's row lasts until the commit, so revisions become visible in their order. Each transaction
-- must raise it, and a trigger cannot tell where one begins. So it is left alone only where that is certain:
-- - in usher's own transactions, which set "raised" to 0 and, before they commit, back to NULL;
-- - further on in one statement, whose time stands still. SET TIMESTAMP stops the time too, so one that is in whole
--   seconds, or far from the clock at the statement's first row, does not count.
-- Past 5,000 rows a reader clears everything anyway, so the rest are one "all". The log is pruned only now and then,
-- since a long transaction would scan the rows that it has deleted each time.
CREATE PROCEDURE IF NOT EXISTS usher_log(new_kind VARBINARY(16), new_subject VARBINARY(512)) this_call: BEGIN
  DECLARE began BIGINT DEFAULT TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6));
  DECLARE this_statement VARBINARY(300) DEFAULT CONCAT(began, ' ', DATABASE());
  DECLARE newest BIGINT;
  DECLARE own INT;
  IF @usher_statement = this_statement AND @usher_rows >= 5000 THEN
    LEAVE this_call;
  END IF;
  SELECT revision, raised INTO newest, own FROM usher_revision WHERE id = 1 FOR UPDATE;
  SET @usher_rows = IF(@usher_revision = newest AND (own > 0 OR @usher_statement = this_statement), @usher_rows + 1, 0);
  IF @usher_rows > 5000 THEN
    LEAVE this_call;
  ELSEIF @usher_rows = 5000 THEN
    SET new_kind = 'all', new_subject = '';
  ELSEIF own = 0 OR own IS NULL AND @usher_rows < 32 THEN
    SET newest = GREATEST(newest + 1, began);
    UPDATE usher_revision SET revision = newest, raised = own + 1 WHERE id = 1;
  END IF;
  IF @usher_rows = 0 THEN
    SET @usher_statement = IF(began % 1000000 > 0 AND TIMESTAMPDIFF(SECOND, NOW(6), SYSDATE(6)) BETWEEN 0 AND 5, this_statement, NULL);
  END IF;
  SET @usher_revision = newest;
  INSERT INTO usher_changes (revision, kind, subject_id) VALUES (newest, new_kind, new_subject);
  SET newest = LAST_INSERT_ID();
  IF newest % 509 = 0 THEN
    SELECT max(revision) INTO newest FROM usher_changes WHERE id BETWEEN newest - 10100 AND newest - 10000;
    DELETE FROM usher_changes WHERE revision < newest;
  END IF;
END;

CREATE PROCEDURE IF NOT EXISTS usher_record(new_kind VARBINARY(16), new_subject VARBINARY(512))
CALL usher_log(new_kind, new_subject);

-- The triggers will run as this user, so it must be able to log before they are made.
CALL usher_log('all', '');

CREATE TRIGGER IF NOT EXISTS usher_roles_on_insert AFTER INSERT ON usher_roles
FOR EACH ROW CALL usher_log('roles', NEW.id);

CREATE TRIGGER IF NOT EXISTS usher_roles_on_update AFTER UPDATE ON usher_roles
FOR EACH ROW BEGIN
  CALL usher_log('roles', OLD.id);
  IF NEW.id <> OLD.id THEN CALL usher_log('roles', NEW.id); END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_roles_on_delete AFTER DELETE ON usher_roles
FOR EACH ROW CALL usher_log('roles', OLD.id);

CREATE TRIGGER IF NOT EXISTS usher_policies_on_insert AFTER INSERT ON usher_policies
FOR EACH ROW CALL usher_log('policies', '');

CREATE TRIGGER IF NOT EXISTS usher_policies_on_update AFTER UPDATE ON usher_policies
FOR EACH ROW CALL usher_log('policies', '');

CREATE TRIGGER IF NOT EXISTS usher_policies_on_delete AFTER DELETE ON usher_policies
FOR EACH ROW CALL usher_log('policies', '');

CREATE TRIGGER IF NOT EXISTS usher_subjects_on_insert AFTER INSERT ON usher_subjects
FOR EACH ROW CALL usher_log('subject', NEW.id);

CREATE TRIGGER IF NOT EXISTS usher_subjects_on_update AFTER UPDATE ON usher_subjects
FOR EACH ROW BEGIN
  CALL usher_log('subject', OLD.id);
  IF NEW.id <> OLD.id THEN CALL usher_log('subject', NEW.id); END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_subjects_on_delete AFTER DELETE ON usher_subjects
FOR EACH ROW CALL usher_log('subject', OLD.id);

CREATE TRIGGER IF NOT EXISTS usher_assignments_on_insert AFTER INSERT ON usher_assignments
FOR EACH ROW CALL usher_log('subject', NEW.subject_id);

CREATE TRIGGER IF NOT EXISTS usher_assignments_on_update AFTER UPDATE ON usher_assignments
FOR EACH ROW BEGIN
  CALL usher_log('subject', OLD.subject_id);
  IF NEW.subject_id <> OLD.subject_id THEN CALL usher_log('subject', NEW.subject_id); END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_assignments_on_delete AFTER DELETE ON usher_assignments
FOR EACH ROW CALL usher_log('subject', OLD.subject_id);

-- The version 0 tells a user who has no right to the members that there have been some.
CREATE TRIGGER IF NOT EXISTS usher_members_on_insert AFTER INSERT ON usher_members
FOR EACH ROW BEGIN
  CALL usher_log('subject', NEW.member_id);
  INSERT IGNORE INTO usher_schema VALUES (0);
END;

CREATE TRIGGER IF NOT EXISTS usher_members_on_update AFTER UPDATE ON usher_members
FOR EACH ROW BEGIN
  CALL usher_log('subject', OLD.member_id);
  IF NEW.member_id <> OLD.member_id THEN CALL usher_log('subject', NEW.member_id); END IF;
END;

CREATE TRIGGER IF NOT EXISTS usher_members_on_delete AFTER DELETE ON usher_members
FOR EACH ROW CALL usher_log('subject', OLD.member_id);

INSERT IGNORE INTO usher_schema SELECT 0 FROM usher_members LIMIT 1;

DROP TRIGGER IF EXISTS usher_roles_insert;

DROP TRIGGER IF EXISTS usher_roles_update;

DROP TRIGGER IF EXISTS usher_roles_delete;

DROP TRIGGER IF EXISTS usher_policies_insert;

DROP TRIGGER IF EXISTS usher_policies_update;

DROP TRIGGER IF EXISTS usher_policies_delete;

DROP TRIGGER IF EXISTS usher_subjects_insert;

DROP TRIGGER IF EXISTS usher_subjects_update;

DROP TRIGGER IF EXISTS usher_subjects_delete;

DROP TRIGGER IF EXISTS usher_assignments_insert;

DROP TRIGGER IF EXISTS usher_assignments_update;

DROP TRIGGER IF EXISTS usher_assignments_delete;

CALL usher_log('all', '');

INSERT IGNORE INTO usher_schema VALUES (2);
