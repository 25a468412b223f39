description: A client's or third party's signing key
profile: datasign
meter: false
validity: 3y
past_issuer: refuse
backdate: 1h

# What a template of your own may add:
# subject: {country: DE, organization: Acme}
# policies: [1.3.6.1.4.1.32473.1]
# title_prefixes: [434C49]
