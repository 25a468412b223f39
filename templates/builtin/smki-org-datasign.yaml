description: A UK organisation's signing key
profile: smki-org-datasign
meter: false
validity: 10y
backdate: 1h
key_id_method: 2
# The OU of the request. A template of your own may fix a role, such as 02.
role: request
