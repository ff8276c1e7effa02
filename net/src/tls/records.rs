//! The record layer of TLS 1.3 (RFC 8446 section 5), for a server whose handshake rustls has finished.
//!
//! rustls copies each byte twice on its way out. Here the cipher reads a large body where it lies.

use std::io::{self, ErrorKind};

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use rustls::crypto::tls13::{HkdfExpander, OkmBlock};
use rustls::{AlertDescription as Alert, CipherSuite, Tls13CipherSuite};

pub const HEADER_BYTES: usize = 5;
pub const LARGEST_PLAIN_BYTES: usize = 1 << 14;
pub const LARGEST_ENCRYPTED_BYTES: usize = LARGEST_PLAIN_BYTES + 256;
const TAG_BYTES: usize = 16;
/// From this size on, a part is worth a record of its own, for which it need not be copied.
const LEAST_UNCOPIED_BYTES: usize = 4 << 10;
/// How many records in a row may bring no data.
const MOST_IDLE_RECORDS: u8 = 32;

const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const DATA: u8 = 23;
/// A KeyUpdate message, but for its last byte, which says whether the peer is to update too.
const KEY_UPDATE: [u8; 4] = [24, 0, 0, 1];

/// Both directions of one connection.
pub struct Records {
    sending: Keys,
    receiving: Keys,
    /// The start of a KeyUpdate that is split over records.
    message: Vec<u8>,
    owes_key_update: bool,
    idle_records: u8,
    /// An alert has been sent, so nothing may follow.
    is_closed: bool,
}

/// How far [`Records::decrypt`] has come.
pub struct Decrypted {
    /// The plain text is this many bytes at the front.
    pub plain_bytes: usize,
    /// What follows this many is the start of a record.
    pub used_bytes: usize,
    /// Set if the input has ended: in order, or with the alert that the peer is to get, if any.
    pub end: Option<Result<(), Option<Alert>>>,
}

/// The keys of one direction.
pub struct Keys {
    suite: &'static Tls13CipherSuite,
    secret: OkmBlock,
    key: LessSafeKey,
    iv: [u8; NONCE_LEN],
    sequence: u64,
}

impl Keys {
    /// From a traffic secret (RFC 8446 section 7.3), for the record with this number.
    pub fn new(suite: &'static Tls13CipherSuite, secret: OkmBlock, sequence: u64) -> io::Result<Self> {
        let algorithm = match suite.common.suite {
            CipherSuite::TLS13_AES_128_GCM_SHA256 => &aead::AES_128_GCM,
            CipherSuite::TLS13_AES_256_GCM_SHA384 => &aead::AES_256_GCM,
            CipherSuite::TLS13_CHACHA20_POLY1305_SHA256 => &aead::CHACHA20_POLY1305,
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        let expander = suite.hkdf_provider.expander_for_okm(&secret);
        let key = expand(&*expander, "key", algorithm.key_len())?;
        let key = LessSafeKey::new(UnboundKey::new(algorithm, key.as_ref()).map_err(io::Error::other)?);
        let iv = expand(&*expander, "iv", NONCE_LEN)?.as_ref().try_into().map_err(io::Error::other)?;
        Ok(Self { suite, secret, key, iv, sequence })
    }

    /// RFC 8446 section 7.2.
    fn update(&mut self) -> io::Result<()> {
        let expander = self.suite.hkdf_provider.expander_for_okm(&self.secret);
        *self = Self::new(self.suite, expand(&*expander, "traffic upd", expander.hash_len())?, 0)?;
        Ok(())
    }

    #[inline]
    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = self.iv;
        nonce[NONCE_LEN - 8..].iter_mut().zip(self.sequence.to_be_bytes()).for_each(|(byte, mask)| *byte ^= mask);
        self.sequence += 1;
        Nonce::assume_unique_for_key(nonce)
    }

    /// Appends one record whose content is `first` and then `rest`, which ends with the content's type.
    #[inline]
    fn encrypt(&mut self, first: &[u8], rest: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        let [high, low] = ((first.len() + rest.len() + TAG_BYTES) as u16).to_be_bytes();
        let (header, nonce) = ([DATA, 3, 3, high, low], self.next_nonce());
        out.extend_from_slice(&header);
        self.key.seal_out_of_place_append(nonce, Aad::from(header), first, rest, out).map_err(io::Error::other)
    }
}

impl Records {
    pub fn new(sending: Keys, receiving: Keys) -> Self {
        Self { sending, receiving, message: Vec::new(), owes_key_update: false, idle_records: 0, is_closed: false }
    }

    /// Appends `parts` to `out` as records of up to `record_bytes`. Small parts share a record, by way of `joined`.
    #[inline]
    pub fn encrypt(&mut self, parts: &[&[u8]], record_bytes: usize, joined: &mut Vec<u8>, out: &mut Vec<u8>) {
        let mut all = || {
            for &(mut part) in parts {
                while !part.is_empty() {
                    let is_uncopied = part.len() >= LEAST_UNCOPIED_BYTES && record_bytes >= LEAST_UNCOPIED_BYTES;
                    if joined.len() == record_bytes || is_uncopied && !joined.is_empty() {
                        self.encrypt_joined(joined, out)?;
                    }
                    let piece;
                    (piece, part) = part.split_at(part.len().min(record_bytes - joined.len()));
                    match is_uncopied {
                        true => self.encrypt_data(piece, &[DATA], out)?,
                        false => joined.extend_from_slice(piece),
                    }
                }
            }
            if joined.is_empty() { Ok(()) } else { self.encrypt_joined(joined, out) }
        };
        // The cipher fails only for lack of memory. The peer then finds a record that is cut, and nothing after it.
        self.is_closed |= all().is_err();
        joined.clear();
    }

    /// Appends an alert, after which nothing more is sent.
    pub fn close(&mut self, alert: Alert, out: &mut Vec<u8>) {
        let level = if alert == Alert::CloseNotify { 1 } else { 2 };
        if !std::mem::replace(&mut self.is_closed, true) {
            let _ = self.sending.encrypt(&[level, alert.into(), ALERT], &[], out);
        }
    }

    /// Decrypts the whole records in `input` where they are, and moves their data to its front.
    #[inline]
    pub fn decrypt(&mut self, input: &mut [u8]) -> Decrypted {
        let mut done = Decrypted { plain_bytes: 0, used_bytes: 0, end: None };
        while let (None, Some(&header)) = (&done.end, input[done.used_bytes..].first_chunk::<HEADER_BYTES>()) {
            let (start, len) = (done.used_bytes + HEADER_BYTES, content_len(header));
            let outcome = match input.get_mut(start..start + len) {
                _ if header[0] != DATA => Err(Some(Alert::UnexpectedMessage)),
                _ if len > LARGEST_ENCRYPTED_BYTES => Err(Some(Alert::RecordOverflow)),
                None => break,
                Some(record) => self.decrypt_one(header, record),
            };
            match outcome {
                Ok(Some(data_bytes)) => {
                    input.copy_within(start..start + data_bytes, done.plain_bytes);
                    (done.plain_bytes, done.used_bytes) = (done.plain_bytes + data_bytes, start + len);
                }
                end => (done.end, done.used_bytes) = (Some(end.map(drop)), input.len()),
            }
        }
        done
    }

    /// How many bytes of data `record` now begins with. `None` if the peer has closed.
    #[inline]
    fn decrypt_one(&mut self, header: [u8; HEADER_BYTES], record: &mut [u8]) -> Result<Option<usize>, Option<Alert>> {
        let nonce = self.receiving.next_nonce();
        let padded = self.receiving.key.open_in_place(nonce, Aad::from(header), record).or(Err(Alert::BadRecordMac))?;
        if padded.len() > LARGEST_PLAIN_BYTES + 1 {
            return Err(Some(Alert::RecordOverflow));
        }
        let len = padded.iter().rposition(|&byte| byte != 0).ok_or(Alert::UnexpectedMessage)?;
        let (content, kind) = (&padded[..len], padded[len]);
        self.idle_records = if kind == DATA && len > 0 { 0 } else { self.idle_records + 1 };
        match (kind, content) {
            _ if self.idle_records > MOST_IDLE_RECORDS => Err(Some(Alert::UnexpectedMessage)),
            (HANDSHAKE, [_, ..]) => Ok(self.take_message(content).map(|()| Some(0))?),
            _ if !self.message.is_empty() => Err(Some(Alert::UnexpectedMessage)),
            (DATA, _) => Ok(Some(len)),
            (ALERT, &[_, description]) => match Alert::from(description) {
                Alert::CloseNotify => Ok(None),
                Alert::UserCanceled => Ok(Some(0)),
                _ => Err(None),
            },
            _ => Err(Some(Alert::UnexpectedMessage)),
        }
    }

    /// A KeyUpdate is all that a client may send after the handshake, and it must end with its record.
    #[cold]
    fn take_message(&mut self, content: &[u8]) -> Result<(), Alert> {
        self.message.extend_from_slice(content);
        match self.message.strip_prefix(&KEY_UPDATE) {
            _ if KEY_UPDATE.starts_with(&self.message) => return Ok(()),
            Some(&[asks @ (0 | 1)]) => self.owes_key_update |= asks == 1,
            Some([_]) => return Err(Alert::IllegalParameter),
            _ => return Err(Alert::UnexpectedMessage),
        }
        self.message.clear();
        self.receiving.update().or(Err(Alert::InternalError))
    }

    #[inline]
    fn encrypt_joined(&mut self, joined: &mut Vec<u8>, out: &mut Vec<u8>) -> io::Result<()> {
        joined.push(DATA);
        self.encrypt_data(joined, &[], out).map(|()| joined.clear())
    }

    #[inline]
    fn encrypt_data(&mut self, first: &[u8], rest: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        if self.is_closed {
            return Err(ErrorKind::BrokenPipe.into());
        }
        // RFC 8446 section 5.5 limits how many records one key may protect.
        if self.owes_key_update || self.sending.sequence + 1 >= self.sending.suite.common.confidentiality_limit {
            self.sending.encrypt(&KEY_UPDATE, &[0, HANDSHAKE], out)?;
            self.sending.update()?;
            self.owes_key_update = false;
        }
        self.sending.encrypt(first, rest, out)
    }
}

/// The length of what follows a record's header.
#[inline]
pub fn content_len(header: [u8; HEADER_BYTES]) -> usize {
    u16::from_be_bytes([header[3], header[4]]).into()
}

/// `HKDF-Expand-Label` with an empty context (RFC 8446 section 7.1).
fn expand(expander: &dyn HkdfExpander, label: &str, len: usize) -> io::Result<OkmBlock> {
    let mut block = [0; OkmBlock::MAX_LEN];
    let info: [&[u8]; 4] = [&[0, len as u8, 6 + label.len() as u8], b"tls13 ", label.as_bytes(), &[0]];
    expander.expand_slice(&info, &mut block[..len]).map_err(|_| ErrorKind::InvalidInput)?;
    Ok(OkmBlock::new(&block[..len]))
}

#[cfg(test)]
mod tests {
    use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;

    use super::*;

    fn keys(seed: u8, sequence: u64) -> Keys {
        Keys::new(TLS13_AES_128_GCM_SHA256.tls13().unwrap(), OkmBlock::new(&[seed; 32]), sequence).unwrap()
    }

    fn pair(sequence: u64) -> (Records, Records) {
        (Records::new(keys(1, sequence), keys(2, 0)), Records::new(keys(2, 0), keys(1, sequence)))
    }

    /// What comes of records with these contents, each of which ends with its type.
    fn read(contents: &[&[u8]]) -> (Vec<u8>, Option<Result<(), Option<Alert>>>) {
        let ((mut sender, mut receiver), mut wire) = (pair(0), Vec::new());
        contents.iter().for_each(|content| sender.sending.encrypt(content, &[], &mut wire).unwrap());
        let done = receiver.decrypt(&mut wire);
        (wire[..done.plain_bytes].into(), done.end)
    }

    #[test]
    fn any_parts_arrive_whole_however_the_records_are_cut_and_across_the_limit_of_a_key() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let (mut sender, mut receiver) = pair((1 << 24) - random.u64(1..8));
            let mut part = |_| {
                let most = 1 << random.u32(..17);
                vec![random.u8(..); random.usize(..most)]
            };
            let parts: Vec<_> = (0..8).map(&mut part).collect();
            let (mut wire, record_bytes) = (Vec::new(), random.choice([1300, 5000, LARGEST_PLAIN_BYTES]).unwrap());
            sender.encrypt(&Vec::from_iter(parts.iter().map(Vec::as_slice)), record_bytes, &mut Vec::new(), &mut wire);
            sender.close(Alert::CloseNotify, &mut wire);

            let (mut plain, mut input, mut end) = (Vec::new(), Vec::new(), None);
            for piece in wire.chunks(random.usize(1..20_000)) {
                input.extend_from_slice(piece);
                let done = receiver.decrypt(&mut input);
                plain.extend_from_slice(&input[..done.plain_bytes]);
                input.drain(..done.used_bytes);
                end = done.end;
            }

            assert!(plain == parts.concat() && end == Some(Ok(())));
            assert!(sender.sending.sequence <= 1 << 24);
        }
    }

    #[test]
    fn a_changed_bit_ends_the_connection_and_gives_no_data() {
        let mut wire = Vec::new();
        pair(0).0.encrypt(&[b"request"], 100, &mut Vec::new(), &mut wire);
        for bit in 0..wire.len() * 8 {
            let mut changed = [&wire[..], &[0; 1 << 16]].concat();
            changed[bit / 8] ^= 1 << (bit % 8);
            let done = pair(0).1.decrypt(&mut changed);
            assert!(done.plain_bytes == 0 && matches!(done.end, Some(Err(Some(_)))), "bit {bit}");
        }
    }

    #[test]
    fn padding_is_dropped_and_what_rfc_8446_forbids_is_refused() {
        assert_eq!(read(&[b"a\0\x17\0\0", b"\x17", b"\x01\x5a\x15", b"b\x17"]), (b"a\0b".into(), None));
        assert_eq!(read(&[b"a\x17", b"\x02\x28\x15", b"b\x17"]), (b"a".into(), Some(Err(None))));
        let too_long = [&[1; LARGEST_PLAIN_BYTES + 1][..], &[DATA]].concat();
        let refused: [(&[&[u8]], Alert); 8] = [
            (&[b"\0\0"], Alert::UnexpectedMessage),
            (&[b"\x16"], Alert::UnexpectedMessage),
            (&[&b"\x17"[..]; 33], Alert::UnexpectedMessage),
            (&[b"\x04\0\0\x01\0\x16"], Alert::UnexpectedMessage),
            (&[b"\x18\0\x16", b"a\x17"], Alert::UnexpectedMessage),
            (&[b"\x18\0\0\x01\0\x18\x16"], Alert::UnexpectedMessage),
            (&[b"\x18\0\0\x01\x02\x16"], Alert::IllegalParameter),
            (&[&too_long], Alert::RecordOverflow),
        ];
        for (contents, alert) in refused {
            assert_eq!(read(contents), (Vec::new(), Some(Err(Some(alert)))));
        }
    }

    #[test]
    fn a_key_update_may_come_in_pieces_and_is_answered_before_the_next_data() {
        let ((mut client, mut server), mut wire, mut back) = (pair(0), Vec::new(), Vec::new());
        for piece in [&b"\x18\0\x16"[..], b"\0\x01\x01\x16"] {
            client.sending.encrypt(piece, &[], &mut wire).unwrap();
        }
        client.sending.update().unwrap();
        client.encrypt(&[b"ask"], 100, &mut Vec::new(), &mut wire);

        assert_eq!(server.decrypt(&mut wire).plain_bytes, 3);
        server.encrypt(&[b"answer"], 100, &mut Vec::new(), &mut back);

        assert_eq!(client.decrypt(&mut back).plain_bytes, 6);
        assert_ne!(client.receiving.iv, keys(2, 0).iv);
    }
}
