description: A meter's static key agreement key
profile: keyagree
meter: true
validity: indefinite
backdate: 1h

# What a template of your own may add:
# subject: {country: DE, organization: Acme}
# policies: [1.3.6.1.4.1.32473.1]
# title_prefixes: [4D4D4D]
# key_id_method: 2
# hardware_type: 1.3.6.1.4.1.32473.2
