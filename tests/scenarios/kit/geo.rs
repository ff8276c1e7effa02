//! Writes small databases in MaxMind's format, as its specification describes version 2.

use std::net::Ipv4Addr;

/// A database that knows each of these addresses by its country.
pub fn geo_database(countries: &[(Ipv4Addr, &str)]) -> Vec<u8> {
    #[derive(Clone, Copy)]
    enum Record {
        Empty,
        Node(usize),
        Data(usize),
    }
    let (mut nodes, mut data) = (vec![[Record::Empty; 2]], Vec::new());
    for (address, country) in countries {
        let mut node = 0;
        for bit in (1..32).rev().map(|at| (address.to_bits() >> at & 1) as usize) {
            if let Record::Empty = nodes[node][bit] {
                nodes[node][bit] = Record::Node(nodes.len());
                nodes.push([Record::Empty; 2]);
            }
            let Record::Node(next) = nodes[node][bit] else { unreachable!() };
            node = next;
        }
        nodes[node][(address.to_bits() & 1) as usize] = Record::Data(data.len());
        data.extend(map(&[("country", map(&[("iso_code", text(country))]))]));
    }
    let value_of = |record: &Record| match record {
        Record::Empty => nodes.len(),
        Record::Node(node) => *node,
        Record::Data(offset) => nodes.len() + 16 + offset,
    };
    let tree = nodes.iter().flatten().flat_map(|record| (value_of(record) as u32).to_be_bytes()).collect();
    let short = |number: u8| vec![0xa1, number];
    let metadata = map(&[
        ("binary_format_major_version", short(2)),
        ("binary_format_minor_version", short(0)),
        ("build_epoch", vec![1, 2, 1]),
        ("database_type", text("Test-Country")),
        ("description", map(&[("en", text("for tests"))])),
        ("ip_version", short(4)),
        ("languages", [vec![1, 4], text("en")].concat()),
        ("node_count", [&[0xc4][..], &(nodes.len() as u32).to_be_bytes()].concat()),
        ("record_size", short(32)),
    ]);
    [tree, vec![0; 16], data, b"\xab\xcd\xefMaxMind.com".to_vec(), metadata].concat()
}

fn text(text: &str) -> Vec<u8> {
    assert!(text.len() < 29);
    [&[0x40 | text.len() as u8], text.as_bytes()].concat()
}

fn map(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let content = entries.iter().flat_map(|(key, value)| [text(key), value.clone()]).flatten();
    [0xe0 | entries.len() as u8].into_iter().chain(content).collect()
}
