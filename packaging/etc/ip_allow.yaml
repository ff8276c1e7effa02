# Who may do what. The first rule that covers a client decides.
ip_allow:
  - {apply: in, ip_addrs: [127.0.0.0/8, "::1"], action: allow, methods: ALL}
  - {apply: in, ip_addrs: [0/0, "::/0"], action: deny, methods: [PURGE, PUSH, DELETE, TRACE]}
