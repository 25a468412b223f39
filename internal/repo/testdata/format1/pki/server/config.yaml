version: 1

# The names and addresses by which clients reach the server.
hosts: ["localhost"]

# HTTPS uses a certificate from ca.pem, unless you name your own:
# tls_certificate: /etc/dlmscad/fullchain.pem
# tls_key: /etc/dlmscad/key.pem

# The defaults:
# listen: ":8443"
# crl_validity: 30d
# max_connections: 1024
# max_connections_per_address: 256
# private_metrics: false
