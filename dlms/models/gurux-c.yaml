# A meter built on GuruxDLMS.c, with the objects of its example server.
# Source: recorded exchanges with GuruxDLMS.c (11a4fef). Other firmware may have
# other objects, which "dlmsca meter probe" finds. The unchanged example has suite 0.
dialect: gurux
security_setup: 0.0.43.0.2.255
# The library refuses CA certificates.
no_sub_ca: true
