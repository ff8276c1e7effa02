//! Records for HTTP/1 messages, timeouts and routing.

subject! { $ http
    "acl.subjects" STRING("PROXY,PEER") [RELOAD]
        => acl_subjects: AclSubject = Parsed,
        "Whose address ip_allow.yaml and remap filters judge.";
    "body_factory.enable_customizations" INT("1") [RELOAD]
        => body_factory_enable_customizations: Customization = Choice,
        "Which set of templates an error page comes from.";
    "body_factory.enable_logging" INT("0") []
        => body_factory_enable_logging: bool = Switch,
        "Write a note each time that an error page is made from a template.";
    "body_factory.response_max_size" INT("8192") [RELOAD]
        => body_factory_response_max_size: usize = Int(0, 16 * MIB),
        "The largest page made from a template, in bytes.";
    "body_factory.response_suppression_mode" INT("0") [RELOAD OVERRIDE]
        => body_factory_response_suppression_mode: Suppression = Choice,
        "When an error is sent without a page.";
    "body_factory.template_base" STRING("NONE") [RELOAD OVERRIDE]
        => body_factory_template_base: Arc<str> = FieldText,
        "A prefix that, with an underscore, is tried before each template's name; NONE for no prefix.";
    "body_factory.template_sets_dir" STRING("body_factory") [RELOAD]
        => body_factory_template_sets_dir: Arc<str> = Text,
        "The folder of template sets.";
    "header.parse.no_host_url_redirect" STRING("") [RELOAD]
        => header_parse_no_host_url_redirect: Option<Arc<str>> = Parsed,
        "Where a request that names no host and matches no rule is redirected.";
    "http.accept_no_activity_timeout" INT("120") [RELOAD]
        => http_accept_no_activity_timeout: Option<Duration> = SecondsOrNone,
        "How long a new client may wait before it sends anything.";
    "http.allow_half_open" INT("1") [RELOAD OVERRIDE]
        => http_allow_half_open: bool = Switch,
        "Keep answering a client that has closed its sending side.";
    "http.anonymize_other_header_list" STRING("") [RELOAD]
        => http_anonymize_other_header_list: Arc<[Box<str>]> = Parsed,
        "Further fields to remove from requests.";
    "http.anonymize_remove_client_ip" INT("0") [RELOAD OVERRIDE]
        => http_anonymize_remove_client_ip: bool = Switch,
        "Remove Client-ip from requests.";
    "http.anonymize_remove_cookie" INT("0") [RELOAD OVERRIDE]
        => http_anonymize_remove_cookie: bool = Switch,
        "Remove Cookie from requests.";
    "http.anonymize_remove_from" INT("0") [RELOAD OVERRIDE]
        => http_anonymize_remove_from: bool = Switch,
        "Remove From from requests.";
    "http.anonymize_remove_referer" INT("0") [RELOAD OVERRIDE]
        => http_anonymize_remove_referer: bool = Switch,
        "Remove Referer from requests.";
    "http.anonymize_remove_user_agent" INT("0") [RELOAD OVERRIDE]
        => http_anonymize_remove_user_agent: bool = Switch,
        "Remove User-Agent from requests.";
    "http.auth_server_session_private" INT("1") [RELOAD OVERRIDE]
        => http_auth_server_session_private: bool = Switch,
        "Never reuse an origin connection that carried credentials.";
    "http.chunking_enabled" INT("1") [RELOAD OVERRIDE]
        => http_chunking_enabled: Chunking = Choice,
        "When a body of unknown length is chunked rather than ended by a close.";
    "http.connect_ports" STRING("443") [RELOAD]
        => http_connect_ports: PortSet = Parsed,
        "The ports that CONNECT may reach.";
    "http.disallow_post_100_continue" INT("0") [RELOAD]
        => http_disallow_post_100_continue: bool = Switch,
        "Answer 405 to a POST with Expect: 100-continue.";
    "http.enabled" INT("1") [RELOAD]
        => http_enabled: bool = Switch,
        "Serve HTTP requests at all.";
    "http.flow_control.enabled" INT("0") [RELOAD OVERRIDE]
        => http_flow_control_enabled: bool = Switch,
        "Use the two water marks below for the bytes that a transaction buffers.";
    "http.flow_control.high_water" INT("0") [RELOAD OVERRIDE]
        => http_flow_control_high_water: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "Buffered bytes at which reading from the origin stops.";
    "http.flow_control.low_water" INT("0") [RELOAD OVERRIDE]
        => http_flow_control_low_water: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "Buffered bytes at which reading from the origin resumes.";
    "http.forward_connect_method" INT("0") [RELOAD OVERRIDE]
        => http_forward_connect_method: bool = Switch,
        "Send CONNECT on to the next hop instead of opening the tunnel here.";
    "http.global_user_agent_header" STRING("") [RELOAD OVERRIDE]
        => http_global_user_agent_header: Option<Arc<str>> = Parsed,
        "Replaces User-Agent in requests.";
    "http.header_field_max_size" INT("131070") [RELOAD]
        => http_header_field_max_size: usize = Int(1, GIB),
        "The longest field, name and value together, in bytes.";
    "http.insert_age_in_response" INT("1") [RELOAD OVERRIDE]
        => http_insert_age_in_response: bool = Switch,
        "Write Age in responses.";
    "http.insert_client_ip" INT("1") [RELOAD OVERRIDE]
        => http_insert_client_ip: ClientIpField = Choice,
        "When to write Client-ip in requests.";
    "http.insert_forwarded" STRING("none") [RELOAD OVERRIDE]
        => http_insert_forwarded: Option<Forwarded> = Parsed,
        "The parameters to add to Forwarded in requests.";
    "http.insert_request_via_str" INT("1") [RELOAD OVERRIDE]
        => http_insert_request_via_str: Via = Choice,
        "What to add to Via in requests.";
    "http.insert_response_via_str" INT("0") [RELOAD OVERRIDE]
        => http_insert_response_via_str: Via = Choice,
        "What to add to Via in responses.";
    "http.insert_squid_x_forwarded_for" INT("1") [RELOAD OVERRIDE]
        => http_insert_squid_x_forwarded_for: bool = Switch,
        "Add the client's address to X-Forwarded-For.";
    "http.keep_alive_enabled_in" INT("1") [RELOAD OVERRIDE]
        => http_keep_alive_enabled_in: bool = Switch,
        "Keep client connections open between requests.";
    "http.keep_alive_enabled_out" INT("1") [RELOAD OVERRIDE]
        => http_keep_alive_enabled_out: bool = Switch,
        "Keep origin connections open between requests.";
    "http.keep_alive_no_activity_timeout_in" INT("120") [RELOAD OVERRIDE]
        => http_keep_alive_no_activity_timeout_in: Option<Duration> = SecondsOrNone,
        "How long a client connection may be idle between requests.";
    "http.keep_alive_no_activity_timeout_out" INT("120") [RELOAD OVERRIDE]
        => http_keep_alive_no_activity_timeout_out: Option<Duration> = SecondsOrNone,
        "How long an origin connection may be idle between requests.";
    "http.keep_alive_post_out" INT("1") [RELOAD OVERRIDE]
        => http_keep_alive_post_out: bool = Switch,
        "Let POST requests use an origin connection that is already open.";
    "http.max_post_size" INT("0") [RELOAD]
        => http_max_post_size: Option<u64> = Unless(0, Int(1, MAX)),
        "The largest request body, in bytes.";
    "http.max_proxy_cycles" INT("0") [RELOAD OVERRIDE]
        => http_max_proxy_cycles: u32 = Int(0, 255),
        "How often a request may already have passed through this proxy.";
    "http.post.check.content_length.enabled" INT("1") [RELOAD OVERRIDE]
        => http_post_check_content_length_enabled: bool = Switch,
        "Answer 411 to a POST, PUT or PUSH that states no length.";
    "http.proxy_protocol_allowlist" STRING("none") [RELOAD]
        => http_proxy_protocol_allowlist: Allowlist = Parsed,
        "The peers that may send a PROXY header. Without a list any may, but only one on loopback may name a client there.";
    "http.proxy_protocol_out" INT("-1") [RELOAD OVERRIDE]
        => http_proxy_protocol_out: Option<ProxyProtocolOut> = ChoiceOrOff,
        "The PROXY header that origin connections start with.";
    "http.referer_default_redirect" STRING("http://www.example.com/") [RELOAD]
        => http_referer_default_redirect: Arc<str> = FieldText,
        "Where a map_with_referer rule whose own URL is `default` sends a refused request.";
    "http.referer_filter" INT("0") [RELOAD]
        => http_referer_filter: bool = Switch,
        "Enforce the patterns of map_with_referer rules.";
    "http.referer_format_redirect" INT("0") [RELOAD]
        => http_referer_format_redirect: bool = Switch,
        "Fill in %r, %f, %t and %o in the URL that map_with_referer sends a refused request to.";
    "http.request_buffer_enabled" INT("0") [RELOAD OVERRIDE]
        => http_request_buffer_enabled: bool = Switch,
        "Receive a request's whole body, of at most post_copy_size, before connecting to the origin.";
    "http.request_header_max_size" INT("131072") [RELOAD OVERRIDE]
        => http_request_header_max_size: usize = Int(1, GIB),
        "The largest request head, in bytes.";
    "http.request_line_max_size" INT("65535") [RELOAD]
        => http_request_line_max_size: usize = Int(1, GIB),
        "The longest request line, in bytes.";
    "http.request_via_str" STRING(PRODUCT_NAME) [RELOAD OVERRIDE]
        => http_request_via_str: Arc<str> = FieldText,
        "The product named in the Via of requests.";
    "http.response_header_max_size" INT("131072") [RELOAD OVERRIDE]
        => http_response_header_max_size: usize = Int(1, GIB),
        "The largest response head, in bytes.";
    "http.response_server_enabled" INT("1") [RELOAD OVERRIDE]
        => http_response_server_enabled: ServerField = Choice,
        "When to write Server in responses.";
    "http.response_server_str" STRING(PRODUCT_NAME) [RELOAD OVERRIDE]
        => http_response_server_str: Arc<str> = FieldText,
        "The value written in Server.";
    "http.response_via_str" STRING(PRODUCT_NAME) [RELOAD OVERRIDE]
        => http_response_via_str: Arc<str> = FieldText,
        "The product named in the Via of responses.";
    "http.send_100_continue_response" INT("0") [RELOAD]
        => http_send_100_continue_response: bool = Switch,
        "Answer Expect: 100-continue at once, without asking the origin.";
    "http.server_ports" STRING("8080 8080:ipv6") []
        => http_server_ports: Arc<[Port]> = Ports,
        "The ports to listen on.";
    "http.strict_uri_parsing" INT("2") [RELOAD]
        => http_strict_uri_parsing: UriParsing = Choice,
        "Which characters a request's target may hold.";
    "http.transaction_active_timeout_in" INT("900") [RELOAD OVERRIDE]
        => http_transaction_active_timeout_in: Option<Duration> = SecondsOrNone,
        "How long a whole exchange with a client may take.";
    "http.transaction_active_timeout_out" INT("0") [RELOAD OVERRIDE]
        => http_transaction_active_timeout_out: Option<Duration> = SecondsOrNone,
        "How long a whole exchange with an origin may take.";
    "http.transaction_no_activity_timeout_in" INT("30") [RELOAD OVERRIDE]
        => http_transaction_no_activity_timeout_in: Option<Duration> = SecondsOrNone,
        "How long a client may stall during a request.";
    "http.transaction_no_activity_timeout_out" INT("30") [RELOAD OVERRIDE]
        => http_transaction_no_activity_timeout_out: Option<Duration> = SecondsOrNone,
        "How long an origin may stall during a request.";
    "http.websocket.max_number_of_connections" INT("-1") [RELOAD]
        => http_websocket_max_number_of_connections: Option<usize> = Unless(-1, Int(0, MAX)),
        "The most WebSocket connections.";
    "reverse_proxy.enabled" INT("1") [RELOAD]
        => reverse_proxy_enabled: bool = Switch,
        "Accept requests whose target is a path rather than a whole URL.";
    "url_remap.acl_behavior_policy" INT("0") [RELOAD]
        => url_remap_acl_behavior_policy: FilterPolicy = Choice,
        "How the filters of a remap rule work together.";
    "url_remap.filename" STRING("remap.config") [RELOAD]
        => url_remap_filename: Arc<str> = Text,
        "The file of remap rules.";
    "url_remap.forward_client_host" INT("0") [RELOAD OVERRIDE]
        => url_remap_forward_client_host: bool = Switch,
        "Set X-Forwarded-Host and X-Forwarded-Proto, and turn the origin's own address in Location into the client's. \
        It is on with `--origin`. Traffic Server has no such record.";
    "url_remap.min_rules_required" INT("0") [RELOAD]
        => url_remap_min_rules_required: usize = Int(0, INT_MAX),
        "Fewer remap rules than this are an error, so that a file which was cut short is not put to use.";
    "url_remap.pristine_host_hdr" INT("0") [RELOAD OVERRIDE]
        => url_remap_pristine_host_hdr: bool = Switch,
        "Send the client's Host to the origin instead of the rule's.";
    "url_remap.remap_required" INT("1") [RELOAD]
        => url_remap_remap_required: bool = Switch,
        "Refuse requests that match no remap rule.";
    "websocket.active_timeout" INT("3600") [RELOAD OVERRIDE]
        => websocket_active_timeout: Option<Duration> = SecondsOrNone,
        "How long a WebSocket connection may last.";
    "websocket.no_activity_timeout" INT("600") [RELOAD OVERRIDE]
        => websocket_no_activity_timeout: Option<Duration> = SecondsOrNone,
        "How long a WebSocket connection may be silent.";

    "http.chunking.size" INT("4096") [RELOAD OVERRIDE]: BLOCKS;
    "http.default_buffer_water_mark" INT("32768") [RELOAD OVERRIDE]: BLOCKS;
    "http.drop_chunked_trailers" INT("0") [RELOAD OVERRIDE] => http_drop_chunked_trailers: bool = Switch,
        "Drop trailers from and to HTTP/2 clients. Those of HTTP/1 clients always are.";
    "http.strict_chunk_parsing" INT("1") [RELOAD OVERRIDE]: STRICT_CHUNKS;
    "wccp.addr" STRING("") []: WCCP;
    "wccp.services" STRING("") []: WCCP;
    "proxy_protocol.max_header_size" INT("109") [RELOAD]: PROXY_HEADERS;
}
