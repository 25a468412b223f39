# IDIS package 2, the management client.
# Source: the manuals of the MetCom MCS301 and the Elvaco CMe3100, which agree.
# Not tried on a meter. Some meters use the mechanism lls instead.
suite: 0
mechanism: gmac
client_address: 1
# The manuals do not confirm the protection, the Security setup object or the
# counter object, so those keep their defaults. "dlmsca meter probe" finds the objects.
