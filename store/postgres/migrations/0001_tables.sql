-- Each checksum is the CRC-32C of its row in dlmsca's own encoding. A row that
-- is changed by anything else is reported as damage.

CREATE TABLE head (
    id           bigint PRIMARY KEY CHECK (id = 1),
    store_id     bytea NOT NULL,
    certificates bigint NOT NULL,
    cas          bigint NOT NULL,
    log_length   bigint NOT NULL,
    log_hash     bytea NOT NULL,
    moved_to     text,
    checksum     bigint NOT NULL
);

CREATE TABLE cas (
    name            text COLLATE "C" PRIMARY KEY,
    log_seq         bigint NOT NULL,
    status          text NOT NULL,
    parent          text,
    predecessor     text,
    successor       text,
    key_ref         text,
    certificate     bytea,
    earlier         bytea,
    links           bytea,
    crl_number      bytea,
    crl_this_update timestamptz,
    crl_next_update timestamptz,
    checksum        bigint NOT NULL
);

CREATE TABLE certificates (
    id              bigint PRIMARY KEY,
    ca              text COLLATE "C" NOT NULL,
    serial          bytea NOT NULL,
    title           text COLLATE "C",
    key_fingerprint bytea,
    state           text NOT NULL,
    profile         text,
    not_after       timestamptz,
    not_before      timestamptz,
    recorded_at     timestamptz,
    role            text,
    template        text,
    template_digest bytea,
    revoked_at      timestamptz,
    reason          bigint NOT NULL,
    invalid_since   timestamptz,
    adopted         boolean NOT NULL,
    log_seq         bigint NOT NULL,
    subject         text,
    der             bytea,
    checksum        bigint NOT NULL,
    CONSTRAINT one_certificate_per_serial UNIQUE (serial, ca)
);
CREATE INDEX certificates_by_title ON certificates (title);
CREATE INDEX certificates_by_key ON certificates (key_fingerprint);

CREATE TABLE revocations (
    ca             text COLLATE "C",
    certificate_id bigint,
    serial         bytea NOT NULL,
    revoked_at     timestamptz NOT NULL,
    reason         bigint NOT NULL,
    invalid_since  timestamptz,
    checksum       bigint NOT NULL,
    PRIMARY KEY (ca, certificate_id)
);

CREATE TABLE revocation_sums (
    ca           text COLLATE "C" PRIMARY KEY,
    count        bigint NOT NULL,
    digest       bytea NOT NULL,
    crl_outdated boolean NOT NULL,
    checksum     bigint NOT NULL
);

CREATE TABLE counts (
    kind     text COLLATE "C",
    day      timestamptz,
    ca       text COLLATE "C",
    count    bigint NOT NULL,
    checksum bigint NOT NULL,
    PRIMARY KEY (kind, day, ca)
);

CREATE TABLE named_values (
    space    text COLLATE "C",
    name     text COLLATE "C",
    log_seq  bigint NOT NULL,
    value    bytea,
    checksum bigint NOT NULL,
    PRIMARY KEY (space, name)
);

-- Every change to a certificate or a CA takes the next seq. So of two writers
-- that decided from the same state, only one could commit, even without the lock.
CREATE TABLE log (
    seq            bigint CONSTRAINT one_writer_at_a_time PRIMARY KEY,
    at             timestamptz,
    actor          text NOT NULL,
    action         text NOT NULL,
    ca             text,
    certificate_id bigint NOT NULL,
    serial         bytea,
    space          text,
    name           text,
    detail         text,
    previous_seq   bigint NOT NULL,
    digest         bytea,
    hash           bytea NOT NULL,
    checksum       bigint NOT NULL
);

-- A key is certified for one title and one profile, however often it is renewed.
CREATE TABLE key_holders (
    key_fingerprint bytea CONSTRAINT one_holder_per_key PRIMARY KEY,
    title           text COLLATE "C" NOT NULL,
    profile         text NOT NULL
);

CREATE FUNCTION hold_keys() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format($q$
        INSERT INTO %1$I.key_holders
        SELECT DISTINCT key_fingerprint, title, coalesce(profile, '') FROM added a
        WHERE NOT adopted AND title IS NOT NULL AND key_fingerprint IS NOT NULL
          AND (title, coalesce(profile, '')) IS DISTINCT FROM
              (SELECT (h.title, h.profile) FROM %1$I.key_holders h WHERE h.key_fingerprint = a.key_fingerprint)
    $q$, TG_TABLE_SCHEMA);
    RETURN NULL;
END $$;

CREATE TRIGGER hold_keys AFTER INSERT ON certificates
    REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION hold_keys();

CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE check_violation USING MESSAGE = 'dlmsca refuses this change: ' || TG_NAME, CONSTRAINT = TG_NAME;
END $$;

CREATE TRIGGER the_log_only_grows BEFORE UPDATE OR DELETE OR TRUNCATE ON log
    FOR EACH STATEMENT EXECUTE FUNCTION refuse();

CREATE TRIGGER certificates_stay BEFORE DELETE OR TRUNCATE ON certificates
    FOR EACH STATEMENT EXECUTE FUNCTION refuse();

CREATE TRIGGER revocation_is_final BEFORE UPDATE ON certificates
    FOR EACH ROW WHEN (OLD.state = 'revoked' AND NEW.state <> 'revoked') EXECUTE FUNCTION refuse();

CREATE TRIGGER crl_numbers_only_grow BEFORE UPDATE ON cas
    FOR EACH ROW WHEN ((coalesce(length(NEW.crl_number), 0), NEW.crl_number) < (length(OLD.crl_number), OLD.crl_number))
    EXECUTE FUNCTION refuse();
