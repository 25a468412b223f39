extends: root
validity: 200y
