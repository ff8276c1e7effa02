//! Lines that Traffic Server starts with. They are errors only where a guard, a route or a cache key is at stake.

use std::fs;
use std::sync::Arc;

use ringroad_config::{Config, Environment, Problem};
use ringroad_plugins::host::Set;

/// `line` is a plugin and its arguments, which goes on a rule unless it begins with `global`. `own` is its file.
fn problems(line: &str, own: &str) -> Vec<Problem> {
    let folder = tempfile::tempdir().unwrap();
    let named = match line.strip_prefix("global ") {
        Some(line) => ("plugin.config", line.into()),
        None => ("remap.config", format!("map / http://a/ @plugin={}", line.replace(' ', " @pparam="))),
    };
    for (name, text) in [("records.config", ""), ("storage.config", ""), ("remap.config", ""), ("own", own)] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    fs::write(folder.path().join(named.0), named.1).unwrap();
    let config = Config::load(folder.path(), &Environment::default()).0.unwrap();
    Set::new(&config, Arc::new(ringroad_built_in::registry())).1
}

const ISSUER: &str = r#"{"us": {"renewal_kid": "1", "keys": [{"kty": "oct", "kid": "1", "alg": "HS256", "k": "YWJj"}"#;

#[test]
fn other_spellings_need_no_warning() {
    for (line, own) in [
        ("cachekey.so --uri-type=Pristine --key-type=CACHE_KEY,parent_selection_url, --sort --remove-path=NO", ""),
        ("compress.so own", "cache\nfalse flush true\t# at once\ncompressible-content-type text/*"),
        ("conf_remap.so own", "CONFIG proxy.config.http.cache.http INT 0 # for now"),
        ("conf_remap.so own", "records:\n  http:\n    cache:\n      http: !!int 0"),
        ("regex_remap.so own", "^/a http://b/$l @status=301#moved\n^/b http://b/ @status=0 @strategy=null"),
        ("global regex_revalidate.so -dc own", "a 9000000000 REFRESH"),
        ("cache_range_requests.so -pci X-Since", ""),
        ("slice.so -b512KB -- blockbytes:1m", ""),
        ("cache_promote.so --policy=LRU --buckets=999999999 --disable-on-redirect", ""),
        ("global healthchecks.so own", "/a /b text/plain 200 503 # for the balancer"),
        ("uri_signing.so own", r#"{"us": {"keys": [{"kty": "oct", "k": "typed+by/hand1"}]}}"#),
        ("s3_auth.so --config own", "access_key=a\nsecret_key=b\nversion=4 # the newer"),
        ("rate_limit.so --limit=5 --queue=-1", ""),
        ("global rate_limit.so SNI=a --limit=5 --queue=0 --iprep_buckets=0", ""),
        ("escalate.so 404:/sorry --pristine=1", ""),
        ("authproxy.so --auth-transform=head --auth-host= --auth-port=0", ""),
        ("prefetch.so --front --fetch-policy=lru:0 --fetch-count=5000", ""),
        ("esi.so -pz -handler own --include-host-allow a|b --allow-private-include-hosts", "allowlistCookie a"),
        ("fq_pacing.so -r0x1000", ""),
        ("statichit.so -df own", ""),
    ] {
        assert_eq!(problems(line, own), [], "{line}, {own}");
    }
}

#[test]
fn what_is_passed_over_or_read_in_part_gets_one_warning() {
    let other_key = format!(r#"{ISSUER}, {{"kty": "oct", "alg": "A128GCM", "k": "YWJj"}}]}}}}"#);
    let old_directive = format!(r#"{ISSUER}], "auth_directives": [{{"auth": "allow", "uri": "uri:a"}}]}}}}"#);
    for (line, own, cause) in [
        ("cachekey.so --remove-all-params=on", "", "is read as false"),
        ("cachekey.so --separator --sort-params", "", "--separator is ignored"),
        ("compress.so gone", "", "nothing is compressed: cannot read"),
        ("compress.so own more", "compressible-content-type *", "\"more\" is unknown"),
        ("compress.so own", "compressible-content-type *\nminimum-content-length 1k", "is read as 1"),
        ("compress.so own", "compressible-content-type *\ndisallow /a", "\"disallow\" is unknown"),
        ("compress.so own", "compressible-content-type *\ncache", "expected a value"),
        ("conf_remap.so own", "CONFIG proxy.config.http.cache.http 0", "this line is ignored"),
        ("regex_remap.so own", "alone\n^/a http://b/", "this line is ignored"),
        ("regex_remap.so own", "^/a http://b/ @status=301,", "is read as 301"),
        ("regex_remap.so own", "^/a http://b/ @dns_timeout=-1", "@dns_timeout is ignored"),
        ("regex_remap.so own", "^/a http://b/ @proxy.config.gone=1", "unknown record"),
        ("global regex_revalidate.so -c own -f", "", "--state-file is ignored"),
        ("cache_range_requests.so --ims-header=", "", "--ims-header is ignored"),
        ("slice.so --include-regex=*.mp4", "", "--include-regex is ignored"),
        ("slice.so -e a -i b", "", "only the first"),
        ("background_fetch.so --config", "", "--config is ignored"),
        ("cache_promote.so --policy=chance --hits=2", "", "it is for --policy=lru"),
        ("cache_promote.so --policy=chance --sample=2.5pc", "", "is read as 2.5"),
        ("global healthchecks.so gone", "", "there are no checks"),
        ("uri_signing.so own", &other_key, "is not supported"),
        ("uri_signing.so own", &old_directive, "a directive of"),
        ("s3_auth.so --access_key=a --secret_key=b --v4-region-map=gone", "", "no map of regions"),
        ("rate_limit.so --limit=5 --queue=5 --retry=60s", "", "is read as 60"),
        ("rate_limit.so --limit=5", "", "without --queue"),
        ("global rate_limit.so own", "lists: []", "nothing is limited"),
        ("escalate.so 404:errors/gone", "", "a path of the same origin"),
        ("escalate.so 404:", "", "it has no target"),
        ("authproxy.so --force-cacheability=false", "", "it takes no value"),
        ("prefetch.so --front=true --fetch-path-pattern=/(a/b/", "", "--fetch-path-pattern is ignored"),
        ("esi.so -f gone", "", "--handler-filename is ignored"),
        ("global fq_pacing.so --rate=1000", "", "only on a remap rule"),
        ("statichit.so -f own --failure-code=0", "", "--failure-code is ignored"),
    ] {
        let said = problems(line, own);
        assert!(matches!(&said[..], [it] if !it.is_error() && it.cause.contains(cause)), "{line}, {own}: {said:?}");
    }
}

#[test]
fn what_would_leave_a_guard_a_route_or_a_key_undone_is_an_error() {
    let old_denial = format!(r#"{ISSUER}], "auth_directives": [{{"auth": "deny", "uri": "uri:a"}}]}}}}"#);
    for (line, own) in [
        ("cachekey.so --include-headers Cookie", ""),
        ("cachekey.so --uri-type=pristin", ""),
        ("regex_remap.so own", "^/admin@status=403"),
        ("regex_remap.so own", "^/admin http://b/ @status=no"),
        ("uri_signing.so own", &old_denial),
        ("rate_limit.so --limit=few", ""),
        ("global rate_limit.so own", "selectors: [{sni: a, limit: 1}]"),
        ("authproxy.so --auth-host", ""),
        ("esi.so --include-host-allow=(", ""),
        ("esi.so --include-host-allow", ""),
    ] {
        assert!(problems(line, own).iter().any(Problem::is_error), "{line}, {own}");
    }
}

#[test]
fn no_arguments_make_a_plugin_panic() {
    let (mut random, names) = (fastrand::Rng::with_seed(1), Vec::from_iter(ringroad_built_in::registry().names()));
    let parts =
        ["-", "--", "=", " ", " -", " --", "é", "b", "c", "d", "r", "li", "po", "9", "0x", "k", ":", "/", "own"];
    for _ in 0..600 {
        let arguments: String = (0..random.usize(1..10)).map(|_| random.choice(parts).unwrap()).collect();
        let line =
            format!("{} -{}", random.choice(&names).unwrap(), Vec::from_iter(arguments.split_whitespace()).join(" "));

        assert!(problems(&line, "").iter().all(|it| !it.cause.contains("panicked")), "{line}");
    }
}
