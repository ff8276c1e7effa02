//! Cipher suites and groups, by OpenSSL's names and in its list syntax.

use std::sync::Arc;

use ringroad_config::{Config, Severity, SniRule, TlsVersion, TlsVersions};
use rustls::crypto::aws_lc_rs::{self, cipher_suite as suite, kx_group};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::{CipherSuite, NamedGroup, SupportedCipherSuite, SupportedProtocolVersion, version};

use super::Findings;

/// A name, the words that select it besides those of [`EVERY_SUITE`], and the suite.
type Row = (&'static str, &'static str, &'static SupportedCipherSuite);

const EVERY_SUITE: &str = "ALL DEFAULT HIGH TLSv1.2 ECDHE EECDH kECDHE kEECDH ECDH";

static SUITES_1_2: [Row; 6] = [
    (
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        "aECDSA ECDSA AES AESGCM AES256",
        &suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
    ),
    (
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        "aECDSA ECDSA AES AESGCM AES128",
        &suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
    ),
    ("ECDHE-ECDSA-CHACHA20-POLY1305", "aECDSA ECDSA CHACHA20", &suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256),
    ("ECDHE-RSA-AES256-GCM-SHA384", "aRSA AES AESGCM AES256", &suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-RSA-AES128-GCM-SHA256", "aRSA AES AESGCM AES128", &suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256),
    ("ECDHE-RSA-CHACHA20-POLY1305", "aRSA CHACHA20", &suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256),
];

static SUITES_1_3: [Row; 3] = [
    ("TLS_AES_256_GCM_SHA384", "", &suite::TLS13_AES_256_GCM_SHA384),
    ("TLS_AES_128_GCM_SHA256", "", &suite::TLS13_AES_128_GCM_SHA256),
    ("TLS_CHACHA20_POLY1305_SHA256", "", &suite::TLS13_CHACHA20_POLY1305_SHA256),
];

static GROUPS: [(&[&str], &&dyn SupportedKxGroup); 7] = [
    (&["X25519"], &kx_group::X25519),
    (&["P-256", "prime256v1", "secp256r1"], &kx_group::SECP256R1),
    (&["P-384", "secp384r1"], &kx_group::SECP384R1),
    (&["X25519MLKEM768"], &kx_group::X25519MLKEM768),
    (&["SecP256r1MLKEM768"], &kx_group::SECP256R1MLKEM768),
    (&["MLKEM768"], &kx_group::MLKEM768),
    (&["MLKEM1024"], &kx_group::MLKEM1024),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Server,
    Client,
}

/// The suites and groups that the records choose for one side.
pub fn provider(config: &Config, side: Side, findings: &mut Findings) -> Arc<CryptoProvider> {
    let records = &config.records;
    let (word, older, newer, groups) = match side {
        Side::Server => (
            "server",
            &records.ssl_server_cipher_suite,
            &records.ssl_server_tls_1_3_suites,
            &records.ssl_server_groups_list,
        ),
        Side::Client => (
            "client",
            &records.ssl_client_cipher_suite,
            &records.ssl_client_tls_1_3_suites,
            &records.ssl_client_groups_list,
        ),
    };
    let mut report = |record: &str, unknown: Vec<&str>, chosen: usize| {
        let record = format!("proxy.config.ssl.{word}.{record}");
        if !unknown.is_empty() {
            let rest = if chosen == 0 { ", which leaves none" } else { "" };
            let cause = format!("{record} names what is never offered{rest}: {}", unknown.join(" ").escape_debug());
            findings.add(Severity::Warning, &config.place_of(&record), cause);
        }
    };
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites.clear();
    for (record, list, rows) in
        [("TLSv1_3.cipher_suites", newer, &SUITES_1_3[..]), ("cipher_suite", older, &SUITES_1_2)]
    {
        let (chosen, unknown) = select(list.as_deref().unwrap_or("ALL"), rows);
        report(record, unknown, chosen.len());
        provider.cipher_suites.extend(chosen.into_iter().map(|at| *rows[at].2));
    }
    if let Some(list) = groups {
        provider.kx_groups = words(list).filter_map(group).collect();
        report("groups_list", words(list).filter(|name| group(name).is_none()).collect(), provider.kx_groups.len());
    }
    Arc::new(provider)
}

/// `usual` with the lists that a rule of `sni.yaml` has in place of the records.
pub fn for_rule(rule: &SniRule, usual: &Arc<CryptoProvider>, findings: &mut Findings) -> Arc<CryptoProvider> {
    let (own, mut provider, mut unknown) = (&rule.handshake, (**usual).clone(), Vec::new());
    for (list, rows) in [(&own.tls_1_3_suites, &SUITES_1_3[..]), (&own.tls_1_2_suites, &SUITES_1_2)] {
        let Some((chosen, others)) = list.as_deref().map(|list| select(list, rows)) else { continue };
        provider.cipher_suites.retain(|suite| rows.iter().all(|row| row.2 != suite));
        provider.cipher_suites.extend(chosen.into_iter().map(|at| *rows[at].2));
        unknown.extend(others);
    }
    if let Some(list) = &own.groups {
        provider.kx_groups = words(list).filter_map(group).collect();
        unknown.extend(words(list).filter(|name| group(name).is_none()));
    }
    if !unknown.is_empty() {
        let cause = format!("this rule names what is never offered: {}", unknown.join(" ").escape_debug());
        findings.add(Severity::Warning, &rule.place, cause);
    }
    Arc::new(provider)
}

/// `usual` is the provider for clients on TCP.
pub fn for_quic(config: &Config, usual: &Arc<CryptoProvider>, findings: &mut Findings) -> Arc<CryptoProvider> {
    const RECORD: &str = "proxy.config.quic.server.supported_groups";
    let Some(groups) = &config.records.quic_server_supported_groups else { return usual.clone() };
    let kx_groups: Vec<_> = words(groups).filter_map(group).collect();
    if kx_groups.is_empty() {
        findings.add(Severity::Error, &config.place_of(RECORD), format!("{RECORD} names no group that is offered"));
    }
    Arc::new(CryptoProvider { kx_groups, ..(**usual).clone() })
}

fn group(name: &str) -> Option<&'static dyn SupportedKxGroup> {
    let name = name.trim_start_matches(['*', '?']);
    GROUPS.iter().find(|(names, _)| names.iter().any(|it| it.eq_ignore_ascii_case(name))).map(|(_, group)| **group)
}

/// The versions that the records switch on for one side.
pub fn versions(config: &Config, side: Side, findings: &mut Findings) -> TlsVersions {
    let records = &config.records;
    let (word, least, most, v1_2, v1_3) = match side {
        Side::Server => (
            "server",
            records.ssl_server_version_min,
            records.ssl_server_version_max,
            records.ssl_tls_1_2,
            records.ssl_tls_1_3,
        ),
        Side::Client => (
            "client",
            records.ssl_client_version_min,
            records.ssl_client_version_max,
            records.ssl_client_tls_1_2,
            records.ssl_client_tls_1_3,
        ),
    };
    if matches!(least, Some(TlsVersion::V1_0 | TlsVersion::V1_1)) {
        let place = config.place_of(&format!("proxy.config.ssl.{word}.version.min"));
        findings.add(Severity::Warning, &place, "TLS 1.0 and 1.1 are never offered".into());
    }
    TlsVersions::new(least, most, v1_2, v1_3)
}

/// Those of `versions` for which `provider` has a suite.
pub fn usable(versions: TlsVersions, provider: &CryptoProvider) -> Vec<&'static SupportedProtocolVersion> {
    let has_suite = |version| provider.cipher_suites.iter().any(|suite| suite.version() == version);
    let all = [(versions.v1_3, &version::TLS13), (versions.v1_2, &version::TLS12)];
    all.into_iter().filter(|(is_on, version)| *is_on && has_suite(*version)).map(|(_, version)| version).collect()
}

pub fn name_of_suite(suite: CipherSuite) -> &'static str {
    SUITES_1_3.iter().chain(&SUITES_1_2).find(|row| row.2.suite() == suite).map_or("", |row| row.0)
}

pub fn name_of_group(group: NamedGroup) -> &'static str {
    GROUPS.iter().find(|(_, known)| known.name() == group).map_or("", |(names, _)| names[0])
}

fn words(list: &str) -> impl Iterator<Item = &str> {
    list.split([':', ',', ' ', '/', '"']).filter(|word| !word.is_empty())
}

/// The positions in `rows` that a list comes to, and the words in it that ask for something else.
fn select<'a>(list: &'a str, rows: &[Row]) -> (Vec<usize>, Vec<&'a str>) {
    let (mut chosen, mut banned, mut unknown) = (Vec::<usize>::new(), Vec::new(), Vec::new());
    for word in words(list) {
        let (sign, names) = word.split_at(usize::from(word.starts_with(['!', '-', '+', '@'])));
        let selects = |at: &usize| {
            let (own, aliases, _) = rows[*at];
            names
                .split('+')
                .all(|name| name == own || aliases.split(' ').chain(EVERY_SUITE.split(' ')).any(|it| it == name))
        };
        let named: Vec<usize> = (0..rows.len()).filter(selects).collect();
        match sign {
            "!" => banned.extend(named),
            "-" => chosen.retain(|at| !named.contains(at)),
            "+" => chosen.sort_by_key(|at| named.contains(at)),
            "@" if names == "STRENGTH" => chosen.sort_by_key(|at| rows[*at].0.contains("AES128")),
            "@" => {}
            _ if named.is_empty() => unknown.push(word),
            _ => chosen.extend(named.iter().filter(|at| !chosen.contains(at)).collect::<Vec<_>>()),
        }
    }
    chosen.retain(|at| !banned.contains(at));
    (chosen, unknown)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_adds_removes_bans_and_reorders() {
        let select = |list| select(list, &SUITES_1_2);

        assert_eq!(
            select("ECDHE-RSA-AES128-GCM-SHA256:DHE-RSA-AES128-SHA:!MD5"),
            (vec![4], vec!["DHE-RSA-AES128-SHA"])
        );
        assert_eq!(select("EECDH+CHACHA20 EECDH+AESGCM+aRSA").0, [2, 5, 3, 4]);
        assert_eq!(
            select("!AES256:HIGH:-aRSA:+ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-RSA-CHACHA20-POLY1305").0,
            [2, 1, 5]
        );
        assert_eq!(select("AES128:AES256:@STRENGTH:@SECLEVEL=2").0, [0, 3, 1, 4]);
    }
}
