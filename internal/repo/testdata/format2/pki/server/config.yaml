version: 1

# The names and addresses by which clients reach the server.
hosts: ["localhost"]

# HTTPS uses a certificate from ca.pem, unless you name your own:
# tls_certificate: /etc/dlmscad/fullchain.pem
# tls_key: /etc/dlmscad/key.pem

# The defaults:
# listen: ":8443"
# http_listen: ""
# ocsp: false
# crl_validity: 30d
# crl_drop_expired: false
# max_connections: 1024
# max_connections_per_address: 256
# private_metrics: false
