extends: sub-ca
validity: 200y
