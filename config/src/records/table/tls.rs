//! Records for TLS.

subject! { $ tls
    "http.host_sni_policy" INT("2") [RELOAD] => http_host_sni_policy: VerifyPolicy = Choice,
        "What happens to a request whose host has an `sni.yaml` rule that its connection did not meet.";
    "ssl.CA.cert.filename" STRING("") [RELOAD] => ssl_ca_cert_filename: Option<Arc<str>> = Parsed,
        "The authorities that vouch for clients' certificates.";
    "ssl.CA.cert.path" STRING("") [RELOAD] => ssl_ca_cert_path: Option<Arc<str>> = Parsed,
        "The folder of that file. Certificates in it that `openssl rehash` has named are trusted too.";
    "ssl.TLSv1" INT("0") []: OLD_TLS;
    "ssl.TLSv1_1" INT("0") []: OLD_TLS;
    "ssl.TLSv1_2" INT("1") [RELOAD] => ssl_tls_1_2: bool = Switch, "Accept TLS 1.2 from clients.";
    "ssl.TLSv1_3" INT("1") [RELOAD] => ssl_tls_1_3: bool = Switch, "Accept TLS 1.3 from clients.";
    "ssl.allow_client_renegotiation" INT("0") []: RENEGOTIATION;
    "ssl.async.handshake.enabled" INT("0") []: OPENSSL;
    "ssl.cert.load_elevated" INT("0") []: ELEVATED;
    "ssl.client.CA.cert.filename" STRING("") [RELOAD OVERRIDE]
        => ssl_client_ca_cert_filename: Option<Arc<str>> = Parsed,
        "The authorities that vouch for origins. With neither this nor its folder, the system's are used.";
    "ssl.client.CA.cert.path" STRING("") [RELOAD] => ssl_client_ca_cert_path: Option<Arc<str>> = Parsed,
        "The folder of that file. Certificates in it that `openssl rehash` has named are trusted too.";
    "ssl.client.TLSv1" INT("0") []: OLD_TLS;
    "ssl.client.TLSv1_1" INT("0") []: OLD_TLS;
    "ssl.client.TLSv1_2" INT("1") [RELOAD] => ssl_client_tls_1_2: bool = Switch, "Offer TLS 1.2 to origins.";
    "ssl.client.TLSv1_3" INT("1") [RELOAD] => ssl_client_tls_1_3: bool = Switch, "Offer TLS 1.3 to origins.";
    "ssl.client.TLSv1_3.cipher_suites" STRING("") [RELOAD] => ssl_client_tls_1_3_suites: Option<Arc<str>> = Parsed,
        "The TLS 1.3 cipher suites that origins are offered, by their OpenSSL names.";
    "ssl.client.alpn_protocols" STRING("") [RELOAD OVERRIDE] => ssl_client_alpn_protocols: OriginProtocols = Parsed,
        "The protocols that are offered to origins and parents over TLS, such as `h2,http/1.1`.";
    "ssl.client.cert.exit_on_load_fail" INT("0") [RELOAD] => ssl_client_cert_exit_on_load_fail: bool = Switch,
        "A certificate for origins that cannot be loaded is an error even while no rule names an origin with TLS.";
    "ssl.client.cert.filename" STRING("") [RELOAD OVERRIDE] => ssl_client_cert_filename: Option<Arc<str>> = Parsed,
        "The certificate for origins that ask for one.";
    "ssl.client.cert.path" STRING("") [RELOAD OVERRIDE] => ssl_client_cert_path: Option<Arc<str>> = Parsed,
        "The folder of certificates for origins; unset, the configuration folder. An override that is a relative path \
        begins in the usual folder.";
    "ssl.client.certification_level" INT("0") [RELOAD] => ssl_client_certification_level: ClientCertificate = Choice,
        "Whether clients must show a certificate.";
    "ssl.client.cipher_suite" STRING("") [RELOAD] => ssl_client_cipher_suite: Option<Arc<str>> = Parsed,
        "The TLS 1.2 cipher suites that origins are offered, as an OpenSSL cipher list.";
    "ssl.client.groups_list" STRING("") [RELOAD] => ssl_client_groups_list: Option<Arc<str>> = Parsed,
        "The key exchange groups that origins are offered, by their OpenSSL names.";
    "ssl.client.private_key.filename" STRING("") [RELOAD OVERRIDE]
        => ssl_client_private_key_filename: Option<Arc<str>> = Parsed,
        "The key of the certificate for origins, if it is in a file of its own.";
    "ssl.client.private_key.path" STRING("") [RELOAD] => ssl_client_private_key_path: Option<Arc<str>> = Parsed,
        "The folder of that key; unset, that of the certificate.";
    "ssl.client.scheme_proto_mismatch_policy" INT("2") [RELOAD OVERRIDE]
        => ssl_client_scheme_proto_mismatch_policy: VerifyPolicy = Choice,
        "What happens to a request for an `https` URL that came without TLS, or for an `http` URL that came with it.";
    "ssl.client.sni_policy" STRING("host") [RELOAD OVERRIDE] => ssl_client_sni_policy: SniPolicy = Parsed,
        "The name that an origin is asked for, and that its certificate must have.";
    "ssl.client.verify.server.policy" STRING("ENFORCED") [RELOAD OVERRIDE]
        => ssl_client_verify_server_policy: VerifyPolicy = Parsed,
        "What happens when an origin's certificate fails its check.";
    "ssl.client.verify.server.properties" STRING("ALL") [RELOAD OVERRIDE]
        => ssl_client_verify_server_properties: VerifyProperties = Parsed,
        "What is checked in an origin's certificate.";
    "ssl.client.version.max" INT("-1") [RELOAD] => ssl_client_version_max: Option<TlsVersion> = ChoiceOrOff,
        "The newest version that origins are offered. It replaces the switches for single versions.";
    "ssl.client.version.min" INT("-1") [RELOAD] => ssl_client_version_min: Option<TlsVersion> = ChoiceOrOff,
        "The oldest version that origins are offered. It replaces the switches for single versions.";
    "ssl.engine.conf_file" STRING("") []: OPENSSL;
    "ssl.handshake_timeout_in" INT("30") [RELOAD] => ssl_handshake_timeout_in: Option<Duration> = SecondsOrNone,
        "How long a client's whole handshake may take.";
    "ssl.hsts_include_subdomains" INT("0") [RELOAD OVERRIDE] => ssl_hsts_include_subdomains: bool = Switch,
        "Add `includeSubDomains` to `Strict-Transport-Security`.";
    "ssl.hsts_max_age" INT("-1") [RELOAD OVERRIDE] => ssl_hsts_max_age: Option<u64> = Unless(-1, Int(0, MAX)),
        "Send `Strict-Transport-Security` with this many seconds in every response over TLS.";
    "ssl.keylog_file" STRING("") [RELOAD] => ssl_keylog_file: Option<Arc<str>> = Parsed,
        "A file that gets the secrets of every connection, for Wireshark.";
    "ssl.max_record_size" INT("0") [RELOAD] => ssl_max_record_size: i32 = Int(-1, 16384),
        "The most bytes in a record to a client; 0 for 16384. With -1, records fit one packet until 1 MB has been \
         sent, and again after a pause of a second.";
    "ssl.ocsp.cache_timeout" INT("3600") [RELOAD] => ssl_ocsp_cache_timeout: Duration = Seconds,
        "How long a fetched OCSP response is kept before it is fetched again.";
    "ssl.ocsp.enabled" INT("0") [RELOAD] => ssl_ocsp_enabled: bool = Switch, "Staple OCSP responses.";
    "ssl.ocsp.request_mode" INT("0") [RELOAD] => ssl_ocsp_request_mode: bool = Switch,
        "Ask responders with GET, which caches can answer, instead of POST.";
    "ssl.ocsp.request_timeout" INT("10") [RELOAD] => ssl_ocsp_request_timeout: Duration = Seconds,
        "How long an OCSP responder may take.";
    "ssl.ocsp.response.path" STRING("") [RELOAD] => ssl_ocsp_response_path: Option<Arc<str>> = Parsed,
        "The folder of prefetched OCSP responses; unset, that of the certificates.";
    "ssl.ocsp.update_period" INT("60") [RELOAD] => ssl_ocsp_update_period: Duration = Seconds,
        "How often OCSP responses are looked over.";
    "ssl.origin_session_cache" INT("1") [RELOAD] => ssl_origin_session_cache: bool = Switch,
        "Resume sessions with origins.";
    "ssl.origin_session_cache.size" INT("10240") [RELOAD] => ssl_origin_session_cache_size: i32 = Int(-1, 1 << 24),
        "How many sessions with origins are kept; 0 or less for none.";
    "ssl.server.TLSv1_3.cipher_suites" STRING("") [RELOAD] => ssl_server_tls_1_3_suites: Option<Arc<str>> = Parsed,
        "The TLS 1.3 cipher suites for clients, by their OpenSSL names.";
    "ssl.server.allow_early_data_params" INT("0") [RELOAD] => ssl_server_allow_early_data_params: bool = Switch,
        "Accept a request with a query as early data.";
    "ssl.server.cert.path" STRING("") [RELOAD] => ssl_server_cert_path: Option<Arc<str>> = Parsed,
        "The folder of certificates; unset, the configuration folder.";
    "ssl.server.cert_chain.filename" STRING("") [RELOAD] => ssl_server_cert_chain_filename: Option<Arc<str>> = Parsed,
        "Certificates that are added to every chain.";
    "ssl.server.cipher_suite" STRING("") [RELOAD] => ssl_server_cipher_suite: Option<Arc<str>> = Parsed,
        "The TLS 1.2 cipher suites for clients, as an OpenSSL cipher list.";
    "ssl.server.dhparams_file" STRING("") []: FINITE_FIELD;
    "ssl.server.groups_list" STRING("") [RELOAD] => ssl_server_groups_list: Option<Arc<str>> = Parsed,
        "The key exchange groups for clients, by their OpenSSL names.";
    "ssl.server.honor_cipher_order" INT("1") [RELOAD] => ssl_server_honor_cipher_order: bool = Switch,
        "Choose a cipher suite by our order, not the client's.";
    "ssl.server.max_early_data" INT("0") [RELOAD] => ssl_server_max_early_data: u32 = Int(0, 1 << 20),
        "How many bytes a resuming client may send before its handshake ends.";
    "ssl.server.multicert.exit_on_load_fail" INT("1") [RELOAD] => ssl_server_multicert_exit_on_load_fail: bool = Switch,
        "A certificate that cannot be loaded is an error. With 0 it is a warning, and its last good version stays.";
    "ssl.server.multicert.filename" STRING("ssl_multicert.config") [RELOAD]
        => ssl_server_multicert_filename: Arc<str> = Text, "The list of certificates.";
    "ssl.server.prioritize_chacha" INT("0") [RELOAD] => ssl_server_prioritize_chacha: bool = Switch,
        "Follow the order of a client that puts ChaCha20 first.";
    "ssl.server.private_key.path" STRING("") [RELOAD] => ssl_server_private_key_path: Option<Arc<str>> = Parsed,
        "The folder of keys; unset, that of the certificates.";
    "ssl.server.session_ticket.enable" INT("1") [RELOAD] => ssl_server_session_ticket_enable: bool = Switch,
        "Resume sessions from tickets that clients keep.";
    "ssl.server.session_ticket.number" INT("2") [RELOAD] => ssl_server_session_ticket_number: usize = Int(0, 16),
        "How many tickets a TLS 1.3 client gets.";
    "ssl.server.ticket_key.filename" STRING("") [RELOAD] => ssl_server_ticket_key_filename: Option<Arc<str>> = Parsed,
        "Ticket keys of 48 bytes each, the one that encrypts first. Unset, keys are random and change every 6 hours.";
    "ssl.server.version.max" INT("-1") [RELOAD] => ssl_server_version_max: Option<TlsVersion> = ChoiceOrOff,
        "The newest version for clients. It replaces the switches for single versions.";
    "ssl.server.version.min" INT("-1") [RELOAD] => ssl_server_version_min: Option<TlsVersion> = ChoiceOrOff,
        "The oldest version for clients. It replaces the switches for single versions.";
    "ssl.servername.filename" STRING("sni.yaml") [RELOAD] => ssl_servername_filename: Arc<str> = Text,
        "The rules for server names.";
    "ssl.session_cache" INT("2") [RELOAD] => ssl_session_cache: u8 = Int(0, 2),
        "Keep sessions for clients that use no ticket, unless it is 0.";
    "ssl.session_cache.auto_clear" INT("1") []: OPENSSL;
    "ssl.session_cache.num_buckets" INT("256") []: OPENSSL;
    "ssl.session_cache.size" INT("102400") [RELOAD] => ssl_session_cache_size: usize = Int(0, 1 << 24),
        "How many sessions are kept.";
    "ssl.session_cache.skip_cache_on_bucket_contention" INT("0") []: OPENSSL;
    "ssl.session_cache.timeout" INT("0") [RELOAD] => ssl_session_cache_timeout: Duration = Seconds,
        "How long a session or ticket can be resumed; 0 for two hours.";
    "tunnel.activity_check_period" INT("0") []: TUNNEL_WATCH;
    "tunnel.prewarm" INT("0") [RELOAD] => tunnel_prewarm: bool = Switch,
        "Open connections for `forward_route` and `partial_blind_route` before they are needed.";
    "tunnel.prewarm.algorithm" INT("2") [RELOAD] => tunnel_prewarm_algorithm: u8 = Int(1, 2),
        "With 1, each period opens as many as the last one used. With 2, each that is used is replaced at once.";
    "tunnel.prewarm.event_period" INT("1000") [RELOAD] => tunnel_prewarm_event_period: Duration = Millis,
        "How often pre-warmed pools are topped up.";
    "tunnel.prewarm.max_stats_size" INT("100") []: STATS_TABLE;
    "ssl.client.cert_compression.algorithms" STRING("") []: CERTIFICATE_COMPRESSION;
    "ssl.ktls.enabled" INT("0") []: KERNEL_TLS;
    "ssl.server.cert_compression.algorithms" STRING("") []: CERTIFICATE_COMPRESSION;
    "ssl.server.multicert.concurrency" INT("1") []: OPENSSL;
}
