//! Records for purges that reach every node.

subject! { $ fleet
    "fleet.servers" STRING("") [] => fleet_servers: Option<Arc<str>> = Parsed,
        "The NATS servers that carry purges, as `nats://HOST:PORT` or `tls://HOST:PORT`, with commas between. With none, a node purges only itself.";
    "fleet.stream" STRING("ringroad") [] => fleet_stream: Arc<str> = Word,
        "The name of the fleet's stream, and the first word of its subjects.";
    "fleet.replicas" INT("1") [] => fleet_replicas: usize = Int(1, 5),
        "How many NATS servers keep the streams, if this node is the one to make them.";
    "fleet.node_name" STRING("") [] => fleet_node_name: Option<Arc<str>> = Parsed,
        "What `--wait` calls this node. No two may share a name. Unset, the host's name and the first port.";
    "fleet.secret_file" STRING("") [RELOAD] => fleet_secret_file: Option<Arc<str>> = Parsed,
        "The secret by which parents know the fleet's edges. Needed with `fleet.servers`.";
    "fleet.origin_is_node" INT("0") [RELOAD OVERRIDE] => fleet_origin_is_node: bool = Switch,
        "The origin is a node of the fleet, and is told how far this one has come, as a parent is.";
    "fleet.credentials_file" STRING("") [] => fleet_credentials_file: Option<Arc<str>> = Parsed,
        "A NATS `.creds` file, or one with an NKey seed, `USER:PASSWORD` or a token.";
    "fleet.tls.ca_file" STRING("") [] => fleet_tls_ca_file: Option<Arc<str>> = Parsed,
        "The authorities of the NATS servers' certificates; unset, the system's. With it, TLS is required.";
    "fleet.tls.cert_file" STRING("") [] => fleet_tls_cert_file: Option<Arc<str>> = Parsed,
        "The certificate that this node shows to NATS. With it, TLS is required.";
    "fleet.tls.key_file" STRING("") [] => fleet_tls_key_file: Option<Arc<str>> = Parsed,
        "Its private key; unset, it is in `fleet.tls.cert_file`.";
    "fleet.timeout" STRING("5s") [] => fleet_timeout: Duration = Parsed,
        "How long NATS may take to answer, and how long a start waits for it; from 1 to 30 s.";
}
