openapi: 3.1.0
info:
  title: dlmscad
  version: "1"
  description: |
    The JSON API of the online CA. Every call can safely be retried.
    A field or search parameter that the server does not know is refused; a client must
    ignore the fields of a response that it does not know.
servers:
  - url: /api/v1
security:
  - token: []

paths:
  /certificates:
    post:
      operationId: issue
      summary: Issue one certificate
      description: Needs the permission "issue" for the template and the system title. The body is limited to 256 KiB.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}}
      responses:
        "201": {description: A new certificate, content: {application/json: {schema: {$ref: "#/components/schemas/Issued"}}}}
        "200": {description: The certificate that the same request got before, content: {application/json: {schema: {$ref: "#/components/schemas/Issued"}}}}
        default: {$ref: "#/components/responses/Failure"}
    get:
      operationId: search
      summary: Search, a page at a time
      description: Needs the permission "read". Continue while the response has "next", even after an empty page.
      parameters:
        - {name: title, in: query, description: A system title or its first hex digits, schema: {type: string}}
        - {name: status, in: query, schema: {$ref: "#/components/schemas/CertificateStatus"}}
        - {name: profile, in: query, schema: {type: string}}
        - {name: ca, in: query, schema: {type: string}}
        - {name: expires_before, in: query, schema: {type: string, format: date-time}}
        - {name: template, in: query, schema: {type: string}}
        - {name: lot, in: query, schema: {type: string, maxLength: 64}}
        - {name: meter_number, in: query, description: The number in which a system title ends, schema: {type: integer, format: int64, minimum: 1}}
        - {name: since, in: query, description: Recorded at or after this time, schema: {type: string, format: date-time}}
        - {name: before, in: query, description: Recorded before this time, schema: {type: string, format: date-time}}
        - {name: newest, in: query, description: Newest first, schema: {type: boolean, default: false}}
        - {name: after, in: query, description: The "next" of the previous page, schema: {type: integer, format: int64}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /certificates/{serial}:
    get:
      operationId: show
      summary: One certificate's record
      description: Needs the permission "read".
      parameters:
        - {name: serial, in: path, required: true, description: In hex, schema: {type: string}}
        - {name: ca, in: query, description: Needed where adopted CAs share a serial, schema: {type: string}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/Record"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /batch:
    post:
      operationId: issueBatch
      summary: Issue many certificates
      description: |
        Needs the permission "issue". One refused request does not stop the others. A batch never
        replaces a certificate that the same batch returned. The body is limited to 8 MiB.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Batch"}}}}
      responses:
        "200": {description: One outcome for each request, content: {application/json: {schema: {$ref: "#/components/schemas/Outcomes"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /confirmations:
    post:
      operationId: confirm
      summary: Record that a device holds its pending certificate
      description: Needs the permission "issue", and "replace" if that revokes an older certificate.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Confirmation"}}}}
      responses:
        "200": {description: The certificate is valid, content: {application/json: {schema: {$ref: "#/components/schemas/Issued"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /revocations:
    post:
      operationId: revoke
      summary: Revoke, hold or release certificates, all or none
      description: Needs the permission "revoke", or "release" for the reason removeFromCRL. The body is limited to 8 MiB.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}
      responses:
        "200": {description: The records without their certificates, content: {application/json: {schema: {$ref: "#/components/schemas/Changes"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /lookup:
    post:
      operationId: lookUp
      summary: The records of a serial, a certificate or a system title
      description: Needs the permission "read". If nothing is found, the status is 404.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Selector"}}}}
      responses:
        "200": {description: The records in order of issuance, content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /templates:
    get:
      operationId: listTemplates
      summary: The templates from which the account may issue
      responses:
        "200": {description: The templates, content: {application/json: {schema: {$ref: "#/components/schemas/Templates"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /templates/{name}:
    get:
      operationId: showTemplate
      summary: One of those templates
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}}
      responses:
        "200": {description: The template, content: {application/json: {schema: {$ref: "#/components/schemas/Template"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /chain:
    get:
      operationId: chain
      summary: A CA's certificate and those above it
      parameters:
        - {name: ca, in: query, description: By default the CA that would issue for the account, schema: {type: string}}
      responses:
        "200": {description: The chain, content: {application/json: {schema: {$ref: "#/components/schemas/Chain"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /status:
    get:
      operationId: status
      summary: The status of the CAs and their CRLs
      description: Needs the permission "read".
      responses:
        "200": {description: The status, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Failure"}

  /health:
    get:
      operationId: health
      summary: What "dlmsca ca status" reports, with the certificates that expire soon
      description: Needs the permission "read", for all system titles and CAs. The parameters say how far ahead to look.
      parameters:
        - {name: within_seconds, in: query, description: For certificates, schema: {type: integer, format: int64, minimum: 1}}
        - {name: ca_within_seconds, in: query, schema: {type: integer, format: int64, minimum: 1}}
        - {name: crl_within_seconds, in: query, schema: {type: integer, format: int64, minimum: 1}}
      responses:
        "200": {description: The report, content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}
        default: {$ref: "#/components/responses/Failure"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The token that "dlmscad access add" printed}

  responses:
    Failure:
      description: A refusal or an error. After status 503 the same call may succeed.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}

  schemas:
    Title: {type: string, description: A system title as 16 hex digits, examples: [4D4D4D0000BC614E]}
    Serial: {type: string, description: In hex}
    Certificate: {type: string, description: "PEM. In a request, base64 and hex are accepted too."}
    Time: {type: string, format: date-time}
    CertificateStatus: {type: string, enum: [pending, valid, on-hold, revoked, expired]}
    Reason:
      type: string
      enum: [unspecified, keyCompromise, cACompromise, affiliationChanged, superseded, cessationOfOperation,
        certificateHold, removeFromCRL, privilegeWithdrawn, aACompromise]

    Request:
      type: object
      required: [csr, template]
      properties:
        csr: {type: string, description: "A CSR (PKCS#10) as PEM, base64 or hex"}
        template: {type: string, examples: [meter-datasign]}
        template_digest: {type: string, description: Refuse the request unless the template has this digest}
        ca: {type: string, description: By default the one active Sub-CA}
        title: {$ref: "#/components/schemas/Title", description: Refuse a CSR for another system title}
        replace: {type: boolean, description: Revoke the system title's certificate for another key as superseded}
        pending: {type: boolean, description: Leave the certificate pending and the old one valid until it is confirmed}
        lot: {type: string, maxLength: 64, description: "A production lot or an order. It is recorded, and is not in the certificate."}
        note: {type: string, maxLength: 500, description: "One line of text. It is recorded, and is not in the certificate."}
        validity_seconds: {type: integer, format: int64, minimum: 60, description: "A validity that is shorter than the template's. Renewals keep it."}
    Batch:
      type: object
      required: [requests]
      properties:
        requests: {type: array, minItems: 1, maxItems: 1000, items: {$ref: "#/components/schemas/Request"}}
        dry_run: {type: boolean, description: Check everything and issue nothing}
    Outcomes:
      type: object
      required: [outcomes]
      properties:
        outcomes: {type: array, items: {$ref: "#/components/schemas/Outcome"}}
    Outcome:
      type: object
      description: Has one of its two fields.
      properties:
        issued: {$ref: "#/components/schemas/Issued"}
        error: {$ref: "#/components/schemas/Error"}
    Confirmation:
      type: object
      required: [certificate]
      properties:
        certificate: {$ref: "#/components/schemas/Certificate"}
    Selector:
      type: object
      description: Has one of serial, certificate and title. The other fields narrow the selection. A title given with a serial or certificate must be that certificate's system title.
      properties:
        serial: {$ref: "#/components/schemas/Serial"}
        certificate: {$ref: "#/components/schemas/Certificate"}
        title: {$ref: "#/components/schemas/Title"}
        ca: {type: string}
        profile: {type: string}
        unlabelled: {type: boolean, description: Refuse digits that match both a serial and a system title}
    Revocation:
      type: object
      required: [targets, reason]
      properties:
        targets: {type: array, minItems: 1, maxItems: 10000, items: {$ref: "#/components/schemas/Selector"}}
        reason: {$ref: "#/components/schemas/Reason"}
        invalid_since: {$ref: "#/components/schemas/Time"}
        same_key: {type: boolean, description: Include every other certificate of the same keys}
        dry_run: {type: boolean, description: Return the changes without making them}
    Changes:
      type: object
      required: [changes]
      properties:
        changes: {type: array, items: {$ref: "#/components/schemas/Change"}}

    Record:
      type: object
      required: [id, ca, status, subject, not_after]
      properties:
        id: {type: integer, format: int64, description: Counts the certificates from 1. It is 0 for one that a dry run would issue.}
        ca: {type: string}
        serial: {$ref: "#/components/schemas/Serial"}
        status: {$ref: "#/components/schemas/CertificateStatus"}
        title: {$ref: "#/components/schemas/Title"}
        role: {type: string, description: Of a UK organisation}
        subject: {type: string}
        profile: {type: string, examples: [datasign, keyagree, tls]}
        template: {type: string}
        adopted: {type: boolean}
        lot: {type: string}
        note: {type: string}
        recorded: {$ref: "#/components/schemas/Time"}
        not_before: {$ref: "#/components/schemas/Time"}
        not_after: {$ref: "#/components/schemas/Time"}
        revocation: {$ref: "#/components/schemas/Listing"}
        revoked_ca: {type: string, description: "A CA above it that is revoked or on hold, so that it does not validate. Only in lookups and searches"}
        certificate: {$ref: "#/components/schemas/Certificate"}
    Listing:
      type: object
      description: What the CRL says of a certificate.
      required: [time, reason]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        reason: {$ref: "#/components/schemas/Reason"}
        invalid_since: {$ref: "#/components/schemas/Time"}
    Issued:
      allOf: [{$ref: "#/components/schemas/Record"}]
      required: [existing]
      properties:
        existing: {type: boolean, description: The request was a retry}
        replaced: {type: array, description: What was revoked as superseded, items: {$ref: "#/components/schemas/Serial"}}
        warnings: {type: array, items: {type: string}}
    Change:
      allOf: [{$ref: "#/components/schemas/Record"}]
      required: [changed]
      properties:
        changed: {type: boolean, description: False if the certificate was already in this state}
        previous_reason: {$ref: "#/components/schemas/Reason"}
        left_valid: {type: array, description: Certificates of the same key that same_key would include, items: {$ref: "#/components/schemas/Serial"}}
        dependents: {type: integer, description: "For a CA's certificate, which a server never changes, the certificates below it"}
        warnings: {type: array, items: {type: string}}
    Page:
      type: object
      required: [certificates]
      properties:
        certificates: {type: array, items: {$ref: "#/components/schemas/Record"}}
        next: {type: integer, format: int64, description: Absent on the last page}

    Template:
      type: object
      required: [name, profile, builtin, digest, text]
      properties:
        name: {type: string}
        profile: {type: string}
        builtin: {type: boolean}
        digest: {type: string}
        text: {type: string, description: YAML}
    Templates:
      type: object
      required: [templates]
      properties:
        templates: {type: array, items: {$ref: "#/components/schemas/Template"}}
    Chain:
      type: object
      required: [chain]
      properties:
        chain: {type: array, description: From the CA up to its root, items: {$ref: "#/components/schemas/Certificate"}}

    Status:
      type: object
      required: [version, cas, problems]
      properties:
        version: {type: string, description: Of dlmscad}
        cas: {type: array, items: {$ref: "#/components/schemas/CA"}}
        problems: {type: array, description: Empty if the CAs have no problems, items: {$ref: "#/components/schemas/Problem"}}
    Health:
      allOf: [{$ref: "#/components/schemas/Status"}]
      required: [expiring, soonest]
      properties:
        expiring: {type: integer, description: How many certificates expire soon and are not renewed}
        soonest: {type: array, description: The first 20 of them, items: {$ref: "#/components/schemas/Record"}}
    Problem:
      type: object
      required: [kind, message, hint]
      properties:
        kind: {type: string, examples: [ca-expiry, ca-revoked, crl-due, crl-outdated]}
        ca: {type: string}
        message: {type: string}
        hint: {type: string}
    CA:
      type: object
      required: [name, state, root, crl_outdated]
      properties:
        name: {type: string}
        state: {type: string, enum: [requested, active, retired, external]}
        root: {type: boolean}
        parent: {type: string}
        successor: {type: string}
        subject: {type: string}
        not_after: {$ref: "#/components/schemas/Time"}
        revocation: {$ref: "#/components/schemas/Listing"}
        crl: {$ref: "#/components/schemas/CRL"}
        crl_outdated: {type: boolean, description: There are revocations that no CRL shows yet}
        can_issue: {type: boolean}
        can_sign_crl: {type: boolean}
        certificate: {type: string, description: PEM}
        links: {type: array, description: Link certificates in PEM, items: {type: string}}
        certificates:
          type: object
          description: How many are pending, valid (or expired), on-hold and revoked. Only for an account that reads all system titles and CAs.
          additionalProperties: {type: integer}
    CRL:
      type: object
      required: [this_update]
      properties:
        number: {type: string, description: In decimal}
        this_update: {$ref: "#/components/schemas/Time"}
        next_update: {$ref: "#/components/schemas/Time"}

    Failure:
      type: object
      required: [error]
      properties:
        error: {$ref: "#/components/schemas/Error"}
    Error:
      type: object
      required: [cause, message]
      properties:
        cause:
          type: string
          description: |
            A refusal, which changed nothing: bad-request, ambiguous (400), forbidden (403), not-found (404),
            title-taken, key-taken, revoked (409), wrong-title, wrong-suite, breaks-profile, outlasts,
            cannot-issue (422). Later versions may add more.
            An error: malformed (400, 408), unauthenticated (401), no-route (404, 405), too-large (413),
            too-many-failures (429), internal (500), unavailable (503).
        message: {type: string}
        hint: {type: string, description: What to do about it}
