description: A UK organisation's key agreement key
profile: smki-org-keyagree
meter: false
validity: 10y
backdate: 1h
key_id_method: 2
# The OU of the request. A template of your own may fix a role, such as 02.
role: request
