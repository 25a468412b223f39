description: A root in the style of the UK's SMKI
profile: smki-root
validity: 50y
backdate: 1h
key_id_method: 2
role: "00"
