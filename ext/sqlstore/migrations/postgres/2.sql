-- The table of members, and the indexes for lists and for a role's heirs. Each of the two statements may run twice.
DO $migration$
DECLARE
  callers_path text := current_setting('search_path');
  home regnamespace := (SELECT relnamespace FROM pg_class WHERE oid = 'usher_schema'::regclass);
  owner regrole := (SELECT relowner FROM pg_class WHERE oid = 'usher_assignments'::regclass);
  item record;
BEGIN
  PERFORM set_config('search_path', home::text, true);
  -- Reads go on while the indexes are built. A write that began meanwhile would stand in the way of the next statement.
  LOCK usher_roles, usher_policies, usher_subjects, usher_assignments, usher_revision IN EXCLUSIVE MODE;
  IF to_regclass('usher_members') IS NULL THEN
    CREATE TABLE usher_members (
      group_id text COLLATE "C" NOT NULL,
      member_id text COLLATE "C" NOT NULL,
      PRIMARY KEY (member_id, group_id)
    );
    -- Each user may do with the members what they may do with the assignments.
    EXECUTE format('ALTER TABLE usher_members OWNER TO %s', owner);
    FOR item IN SELECT (aclexplode(relacl)).* FROM pg_class WHERE oid = 'usher_assignments'::regclass LOOP
      EXECUTE format('GRANT %s ON usher_members TO %s %s', item.privilege_type,
        CASE item.grantee WHEN 0 THEN 'PUBLIC' ELSE item.grantee::regrole::text END,
        CASE WHEN item.is_grantable THEN 'WITH GRANT OPTION' END);
    END LOOP;
  END IF;
  CREATE INDEX IF NOT EXISTS usher_members_by_group ON usher_members (group_id, member_id);
  CREATE INDEX IF NOT EXISTS usher_assignments_by_scope ON usher_assignments (scope, subject_id, role_id);
  CREATE INDEX IF NOT EXISTS usher_assignments_by_role_scope ON usher_assignments (role_id, scope, subject_id);
  -- A role's parents, cut to fit an index. It fails no write: where PostgreSQL cannot read them, it gives '' for "any".
  CREATE OR REPLACE FUNCTION usher_parents(definition json) RETURNS text[]
  LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $body$
  BEGIN
    RETURN ARRAY(SELECT left(parent, 200) FROM json_each(definition) AS member, json_array_elements_text(
      CASE WHEN lower(member.key COLLATE "C") = 'inherits' AND json_typeof(member.value) <> 'null' THEN member.value END) AS parent);
  EXCEPTION WHEN OTHERS THEN
    RETURN ARRAY[''];
  END $body$;
  GRANT EXECUTE ON FUNCTION usher_parents TO PUBLIC;
  EXECUTE format('ALTER FUNCTION usher_parents OWNER TO %s', owner);
  CREATE INDEX IF NOT EXISTS usher_roles_by_parent ON usher_roles USING gin (usher_parents(definition)) WITH (fastupdate = off);
  PERFORM set_config('search_path', callers_path, true);
END $migration$;

-- Writers take their revision as they commit, so they do not queue, and none updates a row that another has.
-- It is one statement, so that no write falls between the old triggers and the new. It may run twice, and then
-- mends whatever of the change log is missing.
DO $migration$
DECLARE
  callers_path text := current_setting('search_path');
  home regnamespace := (SELECT relnamespace FROM pg_class WHERE oid = 'usher_schema'::regclass);
  owner regrole := (SELECT relowner FROM pg_class WHERE oid = 'usher_changes'::regclass);
  item record;
BEGIN
  PERFORM set_config('search_path', home::text, true);
  LOCK usher_roles, usher_policies, usher_subjects, usher_assignments, usher_members, usher_revision, usher_changes;
  --
  -- The revision is the newest in the log, so it shows no sooner and no later than its change. The old row stays as
  -- a lock: SELECT ... FROM usher_revision FOR UPDATE reaches it through the view.
  IF (SELECT relkind FROM pg_class WHERE oid = 'usher_revision'::regclass) = 'r' THEN
    IF EXISTS (SELECT FROM pg_depend WHERE refobjid = 'usher_revision'::regclass AND classid = 'pg_rewrite'::regclass) THEN
      RAISE 'a view reads usher_revision, and would stand still: drop it, upgrade, and make it again';
    END IF;
    CREATE SEQUENCE IF NOT EXISTS usher_last_revision;
    EXECUTE format('ALTER SEQUENCE usher_last_revision OWNER TO %s', owner);
    ALTER SEQUENCE usher_last_revision OWNED BY usher_changes.revision;
    ALTER TABLE usher_revision RENAME TO usher_lock;
    CREATE VIEW usher_revision AS SELECT id, (SELECT coalesce(max(revision), 0) FROM usher_changes) AS revision FROM usher_lock;
    EXECUTE format('ALTER VIEW usher_revision OWNER TO %s', owner);
    FOR item IN SELECT (aclexplode(coalesce(relacl, acldefault('r', relowner)))).* FROM pg_class WHERE oid = 'usher_lock'::regclass LOOP
      EXECUTE format('GRANT %s ON usher_revision %s TO %s %s', item.privilege_type,
        CASE item.privilege_type WHEN 'SELECT' THEN ', usher_last_revision' END, -- for whoever makes the backups
        CASE item.grantee WHEN 0 THEN 'PUBLIC' ELSE item.grantee::regrole::text END,
        CASE WHEN item.is_grantable THEN 'WITH GRANT OPTION' END);
    END LOOP;
    -- Engines clear everything after this, so the log can start anew. Counted while it is short, it would be read whole.
    TRUNCATE usher_changes;
    -- A restore may start the IDs again. With the revision in the key, that does no harm.
    FOR item IN SELECT conname FROM pg_constraint WHERE conrelid = 'usher_changes'::regclass AND contype = 'p' LOOP
      EXECUTE format('ALTER TABLE usher_changes DROP CONSTRAINT %I', item.conname);
    END LOOP;
    ALTER TABLE usher_changes ADD PRIMARY KEY (revision, id);
    DROP INDEX IF EXISTS usher_changes_by_revision, usher_assignments_by_role;
  END IF;
  INSERT INTO usher_lock VALUES (1, 0) ON CONFLICT DO NOTHING;
  --
  -- The advisory lock lasts until the commit is visible, so revisions become visible in their order. An old snapshot
  -- cannot see the last one, but the sequence knows it; after a restore, the log does.
  -- These two bodies are bound to their objects now, so they follow a renamed schema and ignore the search_path.
  EXECUTE $function$
    CREATE OR REPLACE FUNCTION usher_next_revision() RETURNS bigint SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    BEGIN ATOMIC
      SELECT pg_advisory_xact_lock('usher_changes'::regclass::oid::integer, 0);
      SELECT setval('usher_last_revision', greatest(nextval('usher_last_revision'), (SELECT max(revision) + 1 FROM usher_changes),
        (extract(epoch FROM clock_timestamp()) * 1e6)::bigint));
    END $function$;
  EXECUTE $function$
    CREATE OR REPLACE FUNCTION usher_record(new_kind text, new_subject text) RETURNS void
    BEGIN ATOMIC
      INSERT INTO usher_changes (revision, kind, subject_id) VALUES (usher_next_revision(), new_kind, new_subject);
    END $function$;
  GRANT EXECUTE ON FUNCTION usher_next_revision TO PUBLIC;
  --
  -- Its first argument is the kind of change to log, or "lock", or "emptied". Every other commit waits for what it does
  -- under the advisory lock, so that is kept short.
  -- It runs as its owner, since the user who commits need not be the one who wrote. So it trusts no schema but its own.
  EXECUTE replace($function$
    CREATE OR REPLACE FUNCTION usher_changed() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
    DECLARE
      home text := quote_ident(TG_TABLE_SCHEMA);
      setting text;
      logged integer; -- by this transaction
      kind text := TG_ARGV[0];
      was text := '';
      becomes text;
      clock bigint := date_part('epoch', clock_timestamp()) * 1e6::float8;
      made bigint;
      unused text; -- an assignment is quicker than PERFORM
    BEGIN
      IF home <> :home THEN -- it was renamed or restored, or the table is not usher's
        SELECT pronamespace::regnamespace INTO home FROM pg_trigger, pg_proc WHERE tgrelid = TG_RELID AND tgname = TG_NAME AND pg_proc.oid = tgfoid;
      END IF;
      setting := 'usher.usher_log' || home::regnamespace::oid;
      logged := coalesce(nullif(current_setting(setting, true), ''), '0');
      IF TG_ARGV[1] = 'subject_id' THEN
        was := OLD.subject_id; becomes := NEW.subject_id;
      ELSIF TG_ARGV[1] = 'id' THEN
        was := OLD.id; becomes := NEW.id;
      ELSIF TG_ARGV[1] = 'member_id' THEN
        was := OLD.member_id; becomes := NEW.member_id;
      END IF;
      unused := set_config('search_path', home || ', pg_temp', true);
      IF kind = 'lock' THEN
        PERFORM FROM usher_lock FOR UPDATE;
        RETURN NULL;
      ELSIF kind = 'emptied' THEN -- the log's newest row is the revision
        INSERT INTO usher_changes (revision, kind, subject_id) SELECT usher_next_revision(), 'all', '' WHERE NOT EXISTS (SELECT FROM usher_changes);
        RETURN NULL;
      ELSIF logged > 5000 THEN -- a reader clears everything anyway
        RETURN NULL;
      ELSIF logged = 5000 THEN
        kind := 'all';
      ELSIF logged = 0 AND pg_catalog.nextval('usher_last_revision') < clock - 1000000 THEN
        unused := usher_next_revision(); -- it is slow, and a sequence that was used within the last second is not behind the log
      END IF;
      unused := set_config(setting, (logged + 1)::text, true);
      INSERT INTO usher_changes (revision, kind, subject_id)
        SELECT CASE logged WHEN 0 THEN pg_catalog.setval('usher_last_revision', greatest(pg_catalog.nextval('usher_last_revision'), clock))
          ELSE pg_catalog.currval('usher_last_revision') END, kind, coalesce(was, becomes)
        FROM pg_advisory_xact_lock('usher_changes'::regclass::oid::integer, 0) RETURNING id INTO made;
      IF was <> becomes THEN
        INSERT INTO usher_changes (revision, kind, subject_id) VALUES (pg_catalog.currval('usher_last_revision'), kind, becomes);
      END IF;
      IF made % 509 = 0 THEN -- the log loses only its old end
        BEGIN
          DELETE FROM usher_changes WHERE revision < (SELECT revision FROM usher_changes ORDER BY revision DESC OFFSET 10000 LIMIT 1);
        EXCEPTION WHEN serialization_failure THEN
          NULL; -- another has trimmed it since this snapshot
        END;
      END IF;
      RETURN NULL;
    END $body$ $function$, ':home', quote_literal(home::text));
  REVOKE EXECUTE ON FUNCTION usher_changed FROM PUBLIC;
  EXECUTE format('ALTER FUNCTION usher_changed OWNER TO %1$s; ALTER FUNCTION usher_next_revision OWNER TO %1$s', owner);
  --
  CREATE OR REPLACE TRIGGER usher_emptied AFTER DELETE OR TRUNCATE ON usher_changes EXECUTE FUNCTION usher_changed('emptied');
  FOR item IN SELECT * FROM (VALUES
    ('usher_roles', '''roles'', ''id'''), ('usher_policies', '''policies'''),
    ('usher_subjects', '''subject'', ''id'''), ('usher_assignments', '''subject'', ''subject_id'''),
    ('usher_members', '''subject'', ''member_id''')
  ) AS watched (name, arguments) LOOP
    EXECUTE format('DROP TRIGGER IF EXISTS usher_changed ON %I', item.name);
    EXECUTE format('CREATE CONSTRAINT TRIGGER usher_changed AFTER INSERT OR UPDATE OR DELETE ON %I
      DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION usher_changed(%s)', item.name, item.arguments);
    EXECUTE format('CREATE OR REPLACE TRIGGER usher_truncated AFTER TRUNCATE ON %I EXECUTE FUNCTION usher_changed(''all'')', item.name);
  END LOOP;
  -- Whoever writes roles or policies still goes one at a time, since other writes are validated against them.
  CREATE OR REPLACE TRIGGER usher_locked BEFORE INSERT OR UPDATE OR DELETE ON usher_roles EXECUTE FUNCTION usher_changed('lock');
  CREATE OR REPLACE TRIGGER usher_locked BEFORE INSERT OR UPDATE OR DELETE ON usher_policies EXECUTE FUNCTION usher_changed('lock');
  --
  -- The old row may be ahead of both the clock and the log.
  PERFORM setval('usher_last_revision', greatest(nextval('usher_last_revision'), revision)) FROM usher_lock;
  PERFORM usher_record('all', '');
  INSERT INTO usher_schema VALUES (2) ON CONFLICT DO NOTHING;
  PERFORM set_config('search_path', callers_path, true);
END $migration$;
