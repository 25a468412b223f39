description: An issuing CA in the style of the UK's SMKI
profile: smki-ca
validity: 40y
past_issuer: cut
backdate: 1h
key_id_method: 2
role: "07"
path_length: 0
