description: A CA below the root, at any depth
profile: sub-ca
validity: 40y
past_issuer: cut
backdate: 1h

# What a template of your own may add:
# subject: {country: DE, organization: Acme, locality: Berlin}
# policies: [1.3.6.1.4.1.32473.1]
# path_length: 0
# email: pki@example.com
# uri: https://pki.example.com/
# crl_url: http://pki.example.com/root.crl
