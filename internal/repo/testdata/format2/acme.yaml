extends: meter-keyagree
validity: indefinite
key_id_method: 2
