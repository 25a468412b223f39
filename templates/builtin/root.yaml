description: The self-signed trust anchor
profile: root
validity: 50y
backdate: 1h

# What a template of your own may add:
# subject: {country: DE, organization: Acme}
# policies: [1.3.6.1.4.1.32473.1]
# path_length: 1
# email: pki@example.com
# uri: https://pki.example.com/
