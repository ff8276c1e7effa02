//! The decoders of the disk format, for `fuzz/`. Each input gets a right checksum, or none would get past that.

use super::journal::Page;
use super::record::View;
use super::{Geometry, checkpoint};
use crate::checksum::{CHECKSUM_BYTES, seal};
use crate::device::PAGE_BYTES;
use crate::rules::{StoredPage, decode_rules};
use crate::span::carve::Extent;
use crate::span::header::Header;

pub fn header(body: &[u8]) {
    for extent in Header::decode(body).iter().flat_map(|header| &header.extents) {
        assert!(Geometry::new(extent, extent.stripes - 1).max_fragment_bytes() >= PAGE_BYTES);
    }
}

pub fn journal_page(content: &[u8]) {
    let extent = Extent { id: 1, seed: 1, volume: 1, offset: 0, stripe_bytes: 1 << 30, stripes: 1, object_bytes: 8000 };
    let geometry = Geometry::new(&extent, 0);
    if let Some(page) = Page::decode(&geometry, &sealed(geometry.salt, content)) {
        let _ = (page.changes().last(), page.frontier.oldest_stamp(&geometry));
        let _ = checkpoint::latest(&geometry, 0, page.version.page);
    }
}

pub fn checkpoint_piece(content: &[u8]) {
    checkpoint::decode(1, 0, sealed(checkpoint::salt(1, 0), content).into());
}

pub fn record(bytes: &[u8]) {
    View::unverified(bytes);
}

pub fn rule_page(content: &[u8]) {
    StoredPage::decode(1, &sealed(1, content)).and_then(|page| decode_rules(page.content));
}

fn sealed(salt: u64, content: &[u8]) -> Vec<u8> {
    let mut page = [&[0; CHECKSUM_BYTES], content].concat();
    page.resize(PAGE_BYTES, 0);
    seal(salt, &mut page);
    page
}
