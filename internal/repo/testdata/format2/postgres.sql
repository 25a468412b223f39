--
-- PostgreSQL database dump
--

\restrict wVfLSYkfsA5ktczIkiGyhhe4FyQ6hIBeT9NeCmuRHZVbLPLozyIMGyN0Hec3E6H

-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: dlmsca; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA dlmsca;


--
-- Name: hold_keys(); Type: FUNCTION; Schema: dlmsca; Owner: -
--

CREATE FUNCTION dlmsca.hold_keys() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO ''
    AS $$
BEGIN
    PERFORM set_config('search_path', quote_ident(TG_TABLE_SCHEMA) || ', pg_temp', true);
    INSERT INTO key_holders
    SELECT DISTINCT key_fingerprint, title, coalesce(profile, '') FROM added a
    WHERE NOT adopted AND title IS NOT NULL AND key_fingerprint IS NOT NULL
      AND (title, coalesce(profile, '')) IS DISTINCT FROM
          (SELECT (h.title, h.profile) FROM key_holders h WHERE h.key_fingerprint = a.key_fingerprint);
    RETURN NULL;
END $$;


--
-- Name: refuse(); Type: FUNCTION; Schema: dlmsca; Owner: -
--

CREATE FUNCTION dlmsca.refuse() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE check_violation USING MESSAGE = 'dlmsca refuses this change: ' || TG_NAME, CONSTRAINT = TG_NAME;
END $$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: cas; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.cas (
    name text NOT NULL COLLATE pg_catalog."C",
    log_seq bigint NOT NULL,
    status text NOT NULL,
    parent text,
    predecessor text,
    successor text,
    key_ref text,
    certificate bytea,
    earlier bytea,
    links bytea,
    crl_number bytea,
    crl_this_update timestamp with time zone,
    crl_next_update timestamp with time zone,
    checksum bigint NOT NULL
);


--
-- Name: certificates; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.certificates (
    id bigint NOT NULL,
    ca text NOT NULL COLLATE pg_catalog."C",
    serial bytea NOT NULL,
    title text COLLATE pg_catalog."C",
    key_fingerprint bytea,
    state text NOT NULL,
    profile text,
    not_after timestamp with time zone,
    not_before timestamp with time zone,
    recorded_at timestamp with time zone,
    role text,
    template text,
    template_digest bytea,
    revoked_at timestamp with time zone,
    reason bigint NOT NULL,
    invalid_since timestamp with time zone,
    adopted boolean NOT NULL,
    log_seq bigint NOT NULL,
    subject text,
    der bytea,
    checksum bigint NOT NULL,
    lot text COLLATE pg_catalog."C",
    note text,
    requested_validity bigint DEFAULT 0 NOT NULL
);


--
-- Name: counts; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.counts (
    kind text NOT NULL COLLATE pg_catalog."C",
    day timestamp with time zone NOT NULL,
    ca text NOT NULL COLLATE pg_catalog."C",
    count bigint NOT NULL,
    checksum bigint NOT NULL
);


--
-- Name: head; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.head (
    id bigint NOT NULL,
    store_id bytea NOT NULL,
    certificates bigint NOT NULL,
    cas bigint NOT NULL,
    log_length bigint NOT NULL,
    log_hash bytea NOT NULL,
    moved_to text,
    checksum bigint NOT NULL,
    CONSTRAINT head_id_check CHECK ((id = 1))
);


--
-- Name: key_holders; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.key_holders (
    key_fingerprint bytea NOT NULL,
    title text NOT NULL COLLATE pg_catalog."C",
    profile text NOT NULL
);


--
-- Name: log; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.log (
    seq bigint NOT NULL,
    at timestamp with time zone,
    actor text NOT NULL,
    action text NOT NULL,
    ca text,
    certificate_id bigint NOT NULL,
    serial bytea,
    space text,
    name text,
    detail text,
    previous_seq bigint NOT NULL,
    digest bytea,
    hash bytea NOT NULL,
    checksum bigint NOT NULL
);


--
-- Name: named_values; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.named_values (
    space text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    log_seq bigint NOT NULL,
    value bytea,
    checksum bigint NOT NULL
);


--
-- Name: revocation_sums; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.revocation_sums (
    ca text NOT NULL COLLATE pg_catalog."C",
    count bigint NOT NULL,
    digest bytea NOT NULL,
    crl_outdated boolean NOT NULL,
    checksum bigint NOT NULL
);


--
-- Name: revocations; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.revocations (
    ca text NOT NULL COLLATE pg_catalog."C",
    certificate_id bigint NOT NULL,
    serial bytea NOT NULL,
    revoked_at timestamp with time zone NOT NULL,
    reason bigint NOT NULL,
    invalid_since timestamp with time zone,
    checksum bigint NOT NULL
);


--
-- Name: schema_versions; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.schema_versions (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: search_chunks; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.search_chunks (
    start bigint NOT NULL,
    size bigint NOT NULL,
    chunk bigint NOT NULL,
    content bytea,
    checksum bigint NOT NULL
)
WITH (toast_tuple_target='8160');
ALTER TABLE ONLY dlmsca.search_chunks ALTER COLUMN content SET STORAGE EXTERNAL;


--
-- Name: search_states; Type: TABLE; Schema: dlmsca; Owner: -
--

CREATE TABLE dlmsca.search_states (
    span bigint NOT NULL,
    pending bytea,
    on_hold bytea,
    revoked bytea,
    checksum bigint NOT NULL
);


--
-- Data for Name: cas; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.cas (name, log_seq, status, parent, predecessor, successor, key_ref, certificate, earlier, links, crl_number, crl_this_update, crl_next_update, checksum) FROM stdin;
root	1	active	\N	\N	\N	keys/root.pem	\\x308201773082011ca003020102021041a2a9c4f9efda62f5a00abdc2e37f92300a06082a8648ce3d040302301a3118301606035504030c0f4669787475726520526f6f742043413020170d3236313232343139333632385a180f32323236313232343230333632385a301a3118301606035504030c0f4669787475726520526f6f742043413059301306072a8648ce3d020106082a8648ce3d03010703420004da16de78dfdc5eed0f9b374f50ebf068b4efb6ff5d757a857bae8eb3a5b2e59c19de70ee4e601479b62ef779e2aa3eb6de1c37e172494a3fa834a6a33d972cf5a3423040301d0603551d0e041604149af1fdba43c8d3d02b9e764570f633730c9677e4300e0603551d0f0101ff040403020106300f0603551d130101ff040530030101ff300a06082a8648ce3d0403020349003046022100dca6d65e359921e8edb4fa577bcad71cb6654e4ae2585cfaffb1ec93e05ecbe7022100aa8719c3b1cb13107d6f7ee4214fab17383bec36ff94f68a0f6ba0aa4695ebf0	\N	\N	\N	\N	\N	237182958
sub	18	retired	root	\N	sub-2	keys/sub.pem	\\x308201a93082014fa003020102021041a2a9c4fb9cae4ef49b28e50c3b9954300a06082a8648ce3d040302301a3118301606035504030c0f4669787475726520526f6f742043413020170d3236313232343139333632385a180f32323236313232343230333632385a30193117301506035504030c0e46697874757265205375622d43413059301306072a8648ce3d020106082a8648ce3d0301070342000480ee2f2e7636ac5c7a30b5289d162ef7cb7b7db74a33590e3547bec3556e0133c93af4245e5870e694648036b670f936471566f73f19d5170f35eaf1a0212a82a3763074301f0603551d230418301680149af1fdba43c8d3d02b9e764570f633730c9677e4301d0603551d0e0416041426e8eb3b0a11efbaba921bab29580e5cb61aa573300e0603551d0f0101ff04040302010630110603551d20040a300830060604551d2000300f0603551d130101ff040530030101ff300a06082a8648ce3d04030203480030450220745ba82f5c04952141e6bfde0eee2b7fd1ba52c5bf52dedec7371dbc0b863a83022100d89eb2b0a30844512c038b07c743cddde7640415ce758128b2f5683767dad584	\N	\N	\\x01	2026-12-24 20:36:34+00	2027-01-23 20:36:34+00	2510887831
sub-2	19	active	root	sub	\N	keys/sub-2.pem	\\x308201ac30820152a003020102021041a2a9c50e0676bc6ab3404a58b46c00300a06082a8648ce3d040302301a3118301606035504030c0f4669787475726520526f6f742043413020170d3236313232343139333633335a180f32323236313232343230333632385a301c311a301806035504030c1146697874757265204732205375622d43413059301306072a8648ce3d020106082a8648ce3d03010703420004ae7bcca6ef77c651e92cfe957ef533ac58df97b8c9bf77567547c9c4f5933be023f110ba47aa58a0745e0a9322f779dff3befbf94da3d7e558d240a6563e8790a3763074301f0603551d230418301680149af1fdba43c8d3d02b9e764570f633730c9677e4301d0603551d0e04160414a71b51132371cf287397c8a0ddec86f29379574f300e0603551d0f0101ff04040302010630110603551d20040a300830060604551d2000300f0603551d130101ff040530030101ff300a06082a8648ce3d0403020348003045022000fa5e17bc28591adcd6d3642c6910249fcb3446db7723a94cca43deac424350022100f243ced90070d93d39d0b340f893ce66be3f1bddf92d7de3aeab8e8a109031b8	\N	\N	\\x01	2026-12-24 20:36:35+00	2027-01-23 20:36:35+00	2470297624
\.


--
-- Data for Name: certificates; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.certificates (id, ca, serial, title, key_fingerprint, state, profile, not_after, not_before, recorded_at, role, template, template_digest, revoked_at, reason, invalid_since, adopted, log_seq, subject, der, checksum, lot, note, requested_validity) FROM stdin;
1	root	\\x41a2a9c4f9efda62f5a00abdc2e37f92	\N	\\xd5b49fae38beec4fe84b69f0b3731475a481e4d70376aac43ee0720e1e84c4a3	valid	root	2226-12-24 20:36:28+00	2026-12-24 19:36:28+00	2026-12-24 20:36:28+00	\N	root	\\xe23d10956ca6c168911fded3bd572e71364390729cb77e37be9f95c950eb7cdc	\N	0	\N	f	3	\N	\\x308201773082011ca003020102021041a2a9c4f9efda62f5a00abdc2e37f92300a06082a8648ce3d040302301a3118301606035504030c0f4669787475726520526f6f742043413020170d3236313232343139333632385a180f32323236313232343230333632385a301a3118301606035504030c0f4669787475726520526f6f742043413059301306072a8648ce3d020106082a8648ce3d03010703420004da16de78dfdc5eed0f9b374f50ebf068b4efb6ff5d757a857bae8eb3a5b2e59c19de70ee4e601479b62ef779e2aa3eb6de1c37e172494a3fa834a6a33d972cf5a3423040301d0603551d0e041604149af1fdba43c8d3d02b9e764570f633730c9677e4300e0603551d0f0101ff040403020106300f0603551d130101ff040530030101ff300a06082a8648ce3d0403020349003046022100dca6d65e359921e8edb4fa577bcad71cb6654e4ae2585cfaffb1ec93e05ecbe7022100aa8719c3b1cb13107d6f7ee4214fab17383bec36ff94f68a0f6ba0aa4695ebf0	1280611760	\N	\N	0
2	root	\\x41a2a9c4fb9cae4ef49b28e50c3b9954	\N	\\x342af6a2362393cfd6e8ceb14236b1a5220d0bf6b86d4d75d8c3e1f0f5e43af1	valid	sub-ca	2226-12-24 20:36:28+00	2026-12-24 19:36:28+00	2026-12-24 20:36:28+00	\N	sub	\\xd7f36dec2a703f920f1047ac3c29ce8d702e64725752ddcc335bb5517717aaf1	\N	0	\N	f	6	\N	\\x308201a93082014fa003020102021041a2a9c4fb9cae4ef49b28e50c3b9954300a06082a8648ce3d040302301a3118301606035504030c0f4669787475726520526f6f742043413020170d3236313232343139333632385a180f32323236313232343230333632385a30193117301506035504030c0e46697874757265205375622d43413059301306072a8648ce3d020106082a8648ce3d0301070342000480ee2f2e7636ac5c7a30b5289d162ef7cb7b7db74a33590e3547bec3556e0133c93af4245e5870e694648036b670f936471566f73f19d5170f35eaf1a0212a82a3763074301f0603551d230418301680149af1fdba43c8d3d02b9e764570f633730c9677e4301d0603551d0e0416041426e8eb3b0a11efbaba921bab29580e5cb61aa573300e0603551d0f0101ff04040302010630110603551d20040a300830060604551d2000300f0603551d130101ff040530030101ff300a06082a8648ce3d04030203480030450220745ba82f5c04952141e6bfde0eee2b7fd1ba52c5bf52dedec7371dbc0b863a83022100d89eb2b0a30844512c038b07c743cddde7640415ce758128b2f5683767dad584	1461088666	\N	\N	0
3	sub	\\x41a2a9c4fe55e2fa0734873d6d92af78	4D4D4D0000000001	\\x6a305d6df848417e9a942da34a87a90cadc901ab74dcbdacedc405c848a9719b	valid	keyagree	9999-12-31 23:59:59+00	2026-12-24 19:36:29+00	2026-12-24 20:36:29+00	\N	acme	\\xbace3d0698666345c0c98bf6d2351ca1eb6718df106ef54df5e4bc347157d06f	\N	0	\N	f	9	\N	\\x3082017930820120a003020102021041a2a9c4fe55e2fa0734873d6d92af78300a06082a8648ce3d04030230193117301506035504030c0e46697874757265205375622d43413020170d3236313232343139333632395a180f39393939313233313233353935395a301b3119301706035504030c10344434443444303030303030303030313059301306072a8648ce3d020106082a8648ce3d030107034200042be808dd2c440ca3d7c9182f00a63abc92c652fa81e6f14c765ab6e6e3ab257ffa27bed85c5bb0f4840f0abd006adad115143eb24431329f6ebdeef1d6439d26a3463044301f0603551d2304183016801426e8eb3b0a11efbaba921bab29580e5cb61aa57330110603551d0e040a040844311f852e272f91300e0603551d0f0101ff040403020308300a06082a8648ce3d04030203470030440220433fdb891ed30381eb05aa8a073f296d42b63559b7fb202502bd81a95248a5f702201c9e803bae060b2efe076b639b19e334a5be600ccb0eb620363e9bca71cf329e	633122164	\N	\N	0
4	sub	\\x41a2a9c500aad420cf2486aa3c1ecc37	4D4D4D0000000002	\\x0047dac4c7405aff35dce5ee67c6f584cfef35812e21e0c3201d8da36e8852ee	revoked	datasign	9999-12-31 23:59:59+00	2026-12-24 19:36:29+00	2026-12-24 20:36:30+00	\N	meter-datasign	\N	2026-12-24 20:36:31+00	1	\N	f	12	\N	\\x308201853082012ca003020102021041a2a9c500aad420cf2486aa3c1ecc37300a06082a8648ce3d04030230193117301506035504030c0e46697874757265205375622d43413020170d3236313232343139333632395a180f39393939313233313233353935395a301b3119301706035504030c10344434443444303030303030303030323059301306072a8648ce3d020106082a8648ce3d03010703420004dea7fe353ebf47fa69faec2896d8da63875dce994a35b3d0cd6ec17b6f738e1004958f5058dc92c8ae98e01128d85b5a0ba35504ef9e15d1e79b3e50464dbe03a3523050301f0603551d2304183016801426e8eb3b0a11efbaba921bab29580e5cb61aa573301d0603551d0e0416041463bffc4a92c740c2476616bb2a745609617c4cbc300e0603551d0f0101ff040403020780300a06082a8648ce3d04030203470030440220691cc9abd670b58c8e8b927fab98c2af246cf22244f6069cf217eeb1510b37e50220796cf47fe55b48200a49d4aacdfa1216ad5a127f352f2cfb890f599c09160bf2	1078360861	PO-1	scrapped	0
5	sub	\\x41a2a9c5038628cf64d1faff353987e9	4D4D4D0000000003	\\x898ae610bf6c024ca2975eb27932df44a04f9228f394985334bb44bd3776aee0	on-hold	datasign	2176-11-17 20:36:30+00	2026-12-24 19:36:30+00	2026-12-24 20:36:31+00	\N	meter-datasign	\N	2026-12-24 20:36:31+00	6	\N	f	13	\N	\\x308201863082012ca003020102021041a2a9c5038628cf64d1faff353987e9300a06082a8648ce3d04030230193117301506035504030c0e46697874757265205375622d43413020170d3236313232343139333633305a180f32313736313131373230333633305a301b3119301706035504030c10344434443444303030303030303030333059301306072a8648ce3d020106082a8648ce3d03010703420004842d57a37bf88343891d856b262b656f19cbee800fed74aed236f58b0b42e83ed81dad28967fda4082c2580bccb50a57d3ae8740bdbcc5ba5b2cf5ddf9192edba3523050301f0603551d2304183016801426e8eb3b0a11efbaba921bab29580e5cb61aa573301d0603551d0e04160414cb1190b71572baedeffa5b45d8ef5dde493a7532300e0603551d0f0101ff040403020780300a06082a8648ce3d0403020348003045022100eb94d3dcc43f417173affd770452d16a89190d648304f249d6435d92423bfd2602207feebde9d377d04c81d1ca820cff233ee78527fd71a035c2077e8942981cbfb6	1817018373	PO-1	\N	4730400000
6	sub	\\x41a2a9c5074d80f83c9e435b982a548a	4D4D4D0000BC614E	\\xf4b3a623df0a2e46eb0e0f282e54a77ce2dda91e8f831a8efef73c0eaba66899	pending	datasign	9999-12-31 23:59:59+00	2026-12-24 19:36:31+00	2026-12-24 20:36:32+00	\N	meter-datasign	\N	\N	0	\N	f	14	\N	\\x308201863082012ca003020102021041a2a9c5074d80f83c9e435b982a548a300a06082a8648ce3d04030230193117301506035504030c0e46697874757265205375622d43413020170d3236313232343139333633315a180f39393939313233313233353935395a301b3119301706035504030c10344434443444303030304243363134453059301306072a8648ce3d020106082a8648ce3d03010703420004df473f5f9190f4bb72ee3b922b12fd81831ced92fe4628fd000d160164497f4bbeb416682c492c5c307c351d00399bae70ae6089461d736b1adbe4e3dd4b7cdea3523050301f0603551d2304183016801426e8eb3b0a11efbaba921bab29580e5cb61aa573301d0603551d0e041604149ec763e26a82e3ba3f38305ca61b80acd40757d7300e0603551d0f0101ff040403020780300a06082a8648ce3d04030203480030450220143a187a37fe7260df9fcf028f0383e4f7b8a7b0f95adeff2ae69afd59af25820221009cde5c93e64116fe7a1b5a638eefbc7cd60a47a99c0c3369d779c1ed07cd66a8	1331342926	\N	\N	0
7	root	\\x41a2a9c50e0676bc6ab3404a58b46c00	\N	\\x436a89413448e066063ea40e00a361bed1cfbce69c964b4ca43de851735600dd	valid	sub-ca	2226-12-24 20:36:28+00	2026-12-24 19:36:33+00	2026-12-24 20:36:33+00	\N	sub	\\xd7f36dec2a703f920f1047ac3c29ce8d702e64725752ddcc335bb5517717aaf1	\N	0	\N	f	17	\N	\\x308201ac30820152a003020102021041a2a9c50e0676bc6ab3404a58b46c00300a06082a8648ce3d040302301a3118301606035504030c0f4669787475726520526f6f742043413020170d3236313232343139333633335a180f32323236313232343230333632385a301c311a301806035504030c1146697874757265204732205375622d43413059301306072a8648ce3d020106082a8648ce3d03010703420004ae7bcca6ef77c651e92cfe957ef533ac58df97b8c9bf77567547c9c4f5933be023f110ba47aa58a0745e0a9322f779dff3befbf94da3d7e558d240a6563e8790a3763074301f0603551d230418301680149af1fdba43c8d3d02b9e764570f633730c9677e4301d0603551d0e04160414a71b51132371cf287397c8a0ddec86f29379574f300e0603551d0f0101ff04040302010630110603551d20040a300830060604551d2000300f0603551d130101ff040530030101ff300a06082a8648ce3d0403020348003045022000fa5e17bc28591adcd6d3642c6910249fcb3446db7723a94cca43deac424350022100f243ced90070d93d39d0b340f893ce66be3f1bddf92d7de3aeab8e8a109031b8	3240635686	\N	\N	0
\.


--
-- Data for Name: counts; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.counts (kind, day, ca, count, checksum) FROM stdin;
expiring	2226-12-24 00:00:00+00	root	3	3311936094
expiring	9999-12-31 00:00:00+00	sub	1	2646720294
lot:PO-1	2026-12-24 00:00:00+00	sub	2	1386072595
on-hold	0001-01-01 00:00:00+00	sub	1	2643796174
pending	0001-01-01 00:00:00+00	sub	1	1413504286
recorded	2026-12-24 00:00:00+00	root	3	680081527
recorded	2026-12-24 00:00:00+00	sub	4	2268681250
revoked	0001-01-01 00:00:00+00	sub	1	2459765730
valid	0001-01-01 00:00:00+00	root	3	3979448374
valid	0001-01-01 00:00:00+00	sub	1	2603611096
\.


--
-- Data for Name: head; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.head (id, store_id, certificates, cas, log_length, log_hash, moved_to, checksum) FROM stdin;
1	\\x38548cee418e229a8253de2350f02215	7	3	22	\\xe94b3325e61b31c05fdfab155e94482127f47bce77af241e3ec39846f99aef26	\N	2257212259
\.


--
-- Data for Name: key_holders; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.key_holders (key_fingerprint, title, profile) FROM stdin;
\\x6a305d6df848417e9a942da34a87a90cadc901ab74dcbdacedc405c848a9719b	4D4D4D0000000001	keyagree
\\x0047dac4c7405aff35dce5ee67c6f584cfef35812e21e0c3201d8da36e8852ee	4D4D4D0000000002	datasign
\\x898ae610bf6c024ca2975eb27932df44a04f9228f394985334bb44bd3776aee0	4D4D4D0000000003	datasign
\\xf4b3a623df0a2e46eb0e0f282e54a77ce2dda91e8f831a8efef73c0eaba66899	4D4D4D0000BC614E	datasign
\.


--
-- Data for Name: log; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.log (seq, at, actor, action, ca, certificate_id, serial, space, name, detail, previous_seq, digest, hash, checksum) FROM stdin;
1	2026-12-24 20:36:28+00	root	ca	root	0	\N	\N	\N	active	0	\\xcb17bdc5fbb71e6a1b739078fc4300bcfea075e705c0217b62c43c5ce25d8d4a	\\xfcf557416ca6b24504b39afe2ea540e6abf2e08a7a9c32b3e372be143e6648d1	448092916
2	2026-12-24 20:36:28+00	root	set	\N	0	\N	templates	e23d10956ca6c168911fded3bd572e71364390729cb77e37be9f95c950eb7cdc	\N	0	\\x663163220330ab4d4c8f961bfb794e83f1876b36190a9f91e642b645693e28de	\\x124e0ba666a2bd5a61cdde316e43d994a31e33bcdb008f682fcb9f546b13dfec	2124933703
3	2026-12-24 20:36:28+00	root	issue	root	1	\\x41a2a9c4f9efda62f5a00abdc2e37f92	\N	\N	\N	0	\\xe584c3ebae5a6de096f135472728ffc5b9780aa09a8e8748c85a56dfe2af7937	\\x62dac1e65cbf89b837664c93614ab2d01ee4c7abd25df19fba89bbe459262a9a	2056187999
4	2026-12-24 20:36:28+00	root	ca	sub	0	\N	\N	\N	active	0	\\x66a960346155d0161535ffae2d30787e3dea7746d6f0a4e0cc4337a361cb3b16	\\xb8c4b8cc54ef3230b06db2c010137b4f0ab0a5f94938cb821e05e9c6976532d6	4293306562
5	2026-12-24 20:36:28+00	root	set	\N	0	\N	templates	d7f36dec2a703f920f1047ac3c29ce8d702e64725752ddcc335bb5517717aaf1	\N	0	\\x4f8a0cd1c97eed5c69372a0c8bbca062d8df1b4587e90e5296acb5217fa69bf0	\\x9bb079f30389a1e4d49cae786ec90e91c435fc6ab96f14a5fd2624c8e4124c81	1784117820
6	2026-12-24 20:36:28+00	root	issue	root	2	\\x41a2a9c4fb9cae4ef49b28e50c3b9954	\N	\N	\N	0	\\xb35f3d2ff706e3786e72a6c491aae38279e9509e564598e8d80bcc6c4bc528e0	\\x41e48af299a3b953be31a0f91ce3e6b52c7829ed3ee63fac3b5fd7daa8155e45	2981659808
7	2026-12-24 20:36:28+00	root	set	\N	0	\N	settings	policies	\N	0	\\xc4356e14741e1baa1a12bfb20813b041f44ebdb8ee8d115c74bfed409d22630d	\\xc4c555d3a479bad5023809ab935434338d3185deda56c179cfd985a00b6c6b35	1980948510
8	2026-12-24 20:36:29+00	root	set	\N	0	\N	templates	bace3d0698666345c0c98bf6d2351ca1eb6718df106ef54df5e4bc347157d06f	\N	0	\\x39ce6da7f745c31f13df11c48a6ef7e05b28c862782af30d61d94038dc2048ef	\\x66f73170eaaf33ee97cf6af8d1aed5b46865eaf29d71b6dc6dcfae373e3c8943	441177004
9	2026-12-24 20:36:29+00	root	issue	sub	3	\\x41a2a9c4fe55e2fa0734873d6d92af78	\N	\N	\N	0	\\x1525414957dfbd180839d7628456ca3ddb8f65e2f9b584fb887c1bf4479ef7fb	\\x5820889932d43405bd0d4f83c8b3f63fb6ba1150f883f58368b608a53b313fa0	907808346
10	2026-12-24 20:36:30+00	root	issue	sub	4	\\x41a2a9c500aad420cf2486aa3c1ecc37	\N	\N	\N	0	\\xb2093fce624fbdb5a58901916cf65868a1808dea1db1fefc6a981273f3f93490	\\x5a405f57b1f6bdc044b21fb54d9ff4617fa6e01709dd5429f629939e95f21b96	917458043
11	2026-12-24 20:36:31+00	root	issue	sub	5	\\x41a2a9c5038628cf64d1faff353987e9	\N	\N	\N	0	\\xfb4308115c7dede6ad764901c17bb2541a4c9791c6bbf9cc05acac06cf15f4f1	\\x19e303cae925f61ee7eaad61fbef2f9bab077bc38591b169b250bb6a8e100062	2265307134
12	2026-12-24 20:36:31+00	root	revoke	sub	4	\\x41a2a9c500aad420cf2486aa3c1ecc37	\N	\N	keyCompromise	10	\\x77c1516156f5f9e110f7bf039cce48abb785aecb58bd88b686c4269a12711dc8	\\x8ce4c8a06c271910ec46741dbe36283a74610132106982e39b1ae5d87d85b3fc	4023378352
13	2026-12-24 20:36:31+00	root	hold	sub	5	\\x41a2a9c5038628cf64d1faff353987e9	\N	\N	certificateHold	11	\\xe6a6db287e3975162ee9155b862e686597183bcda9a6ad11581ab6dcdabae433	\\x53d4be7940ae97b562ddca382277b48dcab7fad0c020378310b57023e0019a95	459763039
14	2026-12-24 20:36:32+00	root	issue	sub	6	\\x41a2a9c5074d80f83c9e435b982a548a	\N	\N	pending	0	\\xeff51b090bff42cb5556f5dc16d1ca3eef18e5e3e2e01634e4385042a8f8d43b	\\xb6079f0a7b82d104bcbce2f8c32ed9e305f7852b7763b2dbbfe0de7bdce4bb86	2609019801
15	2026-12-24 20:36:33+00	root	ca	sub-2	0	\N	\N	\N	active	0	\\xb755776efc3e87e3dd5dd3bc3a4a265eaf534091f4020f58c6ba9cb5381628a6	\\x4b18845916d04c5ab4999db6dfb73c7071d40af188b7e2afc3eaf455444ce2a9	3250295211
16	2026-12-24 20:36:33+00	root	ca	sub	0	\N	\N	\N	retired	4	\\x2edb3c79b7227f3091a9ad4bf50516ad1f61588718cbddfc18e8e39f8496f435	\\xd04f22bdfc79fd7a174e96807a0d7810720891dc87d57807cefb144197cd9bef	3859389716
17	2026-12-24 20:36:33+00	root	issue	root	7	\\x41a2a9c50e0676bc6ab3404a58b46c00	\N	\N	\N	0	\\x78cf2b0e8514c7071df4543a304fa46531e8b94227a64ac853da12b022c64100	\\x99857b83be5cf9020a240633dfbd8cdf88793d6c9ddb111d50641c8563da1c99	30558337
18	2026-12-24 20:36:34+00	root	crl	sub	0	\N	\N	\N	number 1	16	\\x3cc0b8829b2b9388a26f15357a3f6863156f3c1353ff38cd5955b630c74139be	\\x610c2c8d3a255c9fe965383beaa4a05d460d0687a1e71badf6baa3b0596cbbd8	387814153
19	2026-12-24 20:36:35+00	root	crl	sub-2	0	\N	\N	\N	number 1	15	\\x57968d545bb0d07aa9993c2ad77b7c16ddc43bb61104dc0fe1cc987804f86c83	\\xf42b2300b9daa935f91ccbb017e4716ce1d7ad8093f972a9e74b608e8293fff4	1349171176
20	2026-12-24 20:36:36+00	root	set	\N	0	\N	account-origins	line3	\N	0	\\x2534af13f5278b24f4e990eeb3d27e590a662d9c698fcfb9c179774f633dd1a2	\\xf404c9cdaabe8afcd40c1aad95951730df2deea04cdbad4745211733a57d5337	1205945596
21	2026-12-24 20:36:36+00	root	set	\N	0	\N	accounts	line3	\N	0	\\x5441739bd0e5836991139b37f8c62088c31f6189deba91dbcd42bb743c613733	\\xbab65c94a13983d09fd2f565a07bfefe480c92b319aa4f3f84a80b9849b29201	1823541120
22	2026-12-24 20:36:39+00	root	note	\N	0	\N	\N	\N	the store moves to postgres://dlmsca@127.0.0.1:41845/postgres?sslmode=disable&passfile=%2Ftmp%2Fpgtest1878774596%2Fpgpass	0	\N	\\xe94b3325e61b31c05fdfab155e94482127f47bce77af241e3ec39846f99aef26	160093599
\.


--
-- Data for Name: named_values; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.named_values (space, name, log_seq, value, checksum) FROM stdin;
account-origins	line3	20	\\x37	340008613
accounts	line3	21	\\x7b2276657273696f6e223a312c226e616d65223a226c696e6533222c226d6179223a5b226973737565225d2c2274656d706c61746573223a5b226d657465722d646174617369676e225d2c226164646564223a22323032362d31322d32345432303a33363a33365a222c22746f6b656e5f736861323536223a2235383631653234343532653832636436363130343463393763386137336564326266303735333637666330353663396261623362323262353230653466336563227d	1889324727
crl-progress	sub	0	\\x7b227265736572766564223a312c2272756e6e696e67223a7b22746869735f757064617465223a22323032362d31322d32345432303a33363a33345a222c226e6578745f757064617465223a22323032372d30312d32335432303a33363a33345a222c226c6f675f736571223a31377d7d	2139226462
crl-progress	sub-2	0	\\x7b227265736572766564223a312c2272756e6e696e67223a7b22746869735f757064617465223a22323032362d31322d32345432303a33363a33355a222c226e6578745f757064617465223a22323032372d30312d32335432303a33363a33355a222c226c6f675f736571223a31387d7d	2075127432
crls	sub	0	\\x308201353081dd020101300a06082a8648ce3d04030230193117301506035504030c0e46697874757265205375622d4341170d3236313232343230333633345a170d3237303132333230333633345a3062302f021041a2a9c500aad420cf2486aa3c1ecc37170d3236313232343230333633315a300c300a0603551d1504030a0101302f021041a2a9c5038628cf64d1faff353987e9170d3236313232343230333633315a300c300a0603551d1504030a0106a02f302d301f0603551d2304183016801426e8eb3b0a11efbaba921bab29580e5cb61aa573300a0603551d140403020101300a06082a8648ce3d040302034700304402206ff1d8f29696319f79a1b52fb5eda273c26041c6ec575b9de8509e0c3ef4980002202520e22aeb41373c1c5a6ac5284e962bf0999371dc14aa7d56b7b2d8c5d042ce	1505204651
crls	sub-2	0	\\x3081d4307c020101300a06082a8648ce3d040302301c311a301806035504030c1146697874757265204732205375622d4341170d3236313232343230333633355a170d3237303132333230333633355aa02f302d301f0603551d23041830168014a71b51132371cf287397c8a0ddec86f29379574f300a0603551d140403020101300a06082a8648ce3d04030203480030450220677b92b00f1d2b5fc7441391b0e7f2181ba7fbaca4a5a8cb6bb8d46e36231b15022100a21511cc648a0edb09519990d17a4d42a050b76c0427faf2cbda7608987a1afa	3909328728
settings	policies	7	\N	617622399
templates	bace3d0698666345c0c98bf6d2351ca1eb6718df106ef54df5e4bc347157d06f	8	\\x657874656e64733a206d657465722d6b657961677265650a76616c69646974793a20696e646566696e6974650a6b65795f69645f6d6574686f643a20320a	3611111527
templates	d7f36dec2a703f920f1047ac3c29ce8d702e64725752ddcc335bb5517717aaf1	5	\\x657874656e64733a207375622d63610a76616c69646974793a20323030790a	1488907053
templates	e23d10956ca6c168911fded3bd572e71364390729cb77e37be9f95c950eb7cdc	2	\\x657874656e64733a20726f6f740a76616c69646974793a20323030790a	317563913
\.


--
-- Data for Name: revocation_sums; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.revocation_sums (ca, count, digest, crl_outdated, checksum) FROM stdin;
root	0	\\x0000000000000000000000000000000000000000000000000000000000000000	f	1625998822
sub	2	\\x5aa70b55db9442371c3418be4ca2c8d6ea0650d400456e7e32c8f69aebd491c8	f	2158195994
sub-2	0	\\x0000000000000000000000000000000000000000000000000000000000000000	f	3447767762
\.


--
-- Data for Name: revocations; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.revocations (ca, certificate_id, serial, revoked_at, reason, invalid_since, checksum) FROM stdin;
sub	4	\\x41a2a9c500aad420cf2486aa3c1ecc37	2026-12-24 20:36:31+00	1	\N	1060994329
sub	5	\\x41a2a9c5038628cf64d1faff353987e9	2026-12-24 20:36:31+00	6	\N	1839322996
\.


--
-- Data for Name: schema_versions; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.schema_versions (version, applied_at) FROM stdin;
1	2026-12-24 20:36:39.700561+00
2	2026-12-24 20:36:39.700561+00
\.


--
-- Data for Name: search_chunks; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.search_chunks (start, size, chunk, content, checksum) FROM stdin;
\.


--
-- Data for Name: search_states; Type: TABLE DATA; Schema: dlmsca; Owner: -
--

COPY dlmsca.search_states (span, pending, on_hold, revoked, checksum) FROM stdin;
1	\\x00000000000000000020	\\x00000000000000000010	\\x00000000000000000008	3418570523
\.


--
-- Name: cas cas_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.cas
    ADD CONSTRAINT cas_pkey PRIMARY KEY (name);


--
-- Name: certificates certificates_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.certificates
    ADD CONSTRAINT certificates_pkey PRIMARY KEY (id);


--
-- Name: counts counts_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.counts
    ADD CONSTRAINT counts_pkey PRIMARY KEY (kind, day, ca);


--
-- Name: head head_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.head
    ADD CONSTRAINT head_pkey PRIMARY KEY (id);


--
-- Name: named_values named_values_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.named_values
    ADD CONSTRAINT named_values_pkey PRIMARY KEY (space, name);


--
-- Name: certificates one_certificate_per_serial; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.certificates
    ADD CONSTRAINT one_certificate_per_serial UNIQUE (serial, ca);


--
-- Name: key_holders one_holder_per_key; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.key_holders
    ADD CONSTRAINT one_holder_per_key PRIMARY KEY (key_fingerprint);


--
-- Name: log one_writer_at_a_time; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.log
    ADD CONSTRAINT one_writer_at_a_time PRIMARY KEY (seq);


--
-- Name: revocation_sums revocation_sums_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.revocation_sums
    ADD CONSTRAINT revocation_sums_pkey PRIMARY KEY (ca);


--
-- Name: revocations revocations_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.revocations
    ADD CONSTRAINT revocations_pkey PRIMARY KEY (ca, certificate_id);


--
-- Name: schema_versions schema_versions_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.schema_versions
    ADD CONSTRAINT schema_versions_pkey PRIMARY KEY (version);


--
-- Name: search_chunks search_chunks_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.search_chunks
    ADD CONSTRAINT search_chunks_pkey PRIMARY KEY (start, size, chunk);


--
-- Name: search_states search_states_pkey; Type: CONSTRAINT; Schema: dlmsca; Owner: -
--

ALTER TABLE ONLY dlmsca.search_states
    ADD CONSTRAINT search_states_pkey PRIMARY KEY (span);


--
-- Name: certificates_by_key; Type: INDEX; Schema: dlmsca; Owner: -
--

CREATE INDEX certificates_by_key ON dlmsca.certificates USING btree (key_fingerprint);


--
-- Name: certificates_by_title; Type: INDEX; Schema: dlmsca; Owner: -
--

CREATE INDEX certificates_by_title ON dlmsca.certificates USING btree (title);


--
-- Name: certificates certificates_stay; Type: TRIGGER; Schema: dlmsca; Owner: -
--

CREATE TRIGGER certificates_stay BEFORE DELETE OR TRUNCATE ON dlmsca.certificates FOR EACH STATEMENT EXECUTE FUNCTION dlmsca.refuse();


--
-- Name: cas crl_numbers_only_grow; Type: TRIGGER; Schema: dlmsca; Owner: -
--

CREATE TRIGGER crl_numbers_only_grow BEFORE UPDATE ON dlmsca.cas FOR EACH ROW WHEN ((ROW(COALESCE(length(new.crl_number), 0), new.crl_number) < ROW(length(old.crl_number), old.crl_number))) EXECUTE FUNCTION dlmsca.refuse();


--
-- Name: certificates hold_keys; Type: TRIGGER; Schema: dlmsca; Owner: -
--

CREATE TRIGGER hold_keys AFTER INSERT ON dlmsca.certificates REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION dlmsca.hold_keys();


--
-- Name: certificates revocation_is_final; Type: TRIGGER; Schema: dlmsca; Owner: -
--

CREATE TRIGGER revocation_is_final BEFORE UPDATE ON dlmsca.certificates FOR EACH ROW WHEN (((old.state = 'revoked'::text) AND (new.state <> 'revoked'::text))) EXECUTE FUNCTION dlmsca.refuse();


--
-- Name: log the_log_only_grows; Type: TRIGGER; Schema: dlmsca; Owner: -
--

CREATE TRIGGER the_log_only_grows BEFORE DELETE OR UPDATE OR TRUNCATE ON dlmsca.log FOR EACH STATEMENT EXECUTE FUNCTION dlmsca.refuse();


--
-- PostgreSQL database dump complete
--

\unrestrict wVfLSYkfsA5ktczIkiGyhhe4FyQ6hIBeT9NeCmuRHZVbLPLozyIMGyN0Hec3E6H

