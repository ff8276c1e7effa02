//! Reading a request's whole body before it goes anywhere, so that it can be sent again or to shield the origin.

use bytes::BytesMut;
use ringroad_config::Config;
use ringroad_http::{Framing, Method, Response};

use super::{Client, Refusal};
use crate::fetch::{ClientFault, Failure};
use crate::transaction::Transaction;

pub fn is_read_ahead(config: &Config, transaction: &Transaction) -> bool {
    let (records, request) = (&transaction.records, &transaction.request);
    let may_be_sent_again = records.http_number_of_redirections > 0 || !config.parents.is_empty();
    let is_small = request.framing.length().is_some_and(|len| len <= records.http_post_copy_size as u64);
    !request.framing.is_empty()
        && !matches!(request.method, Method::Push | Method::Purge)
        && (records.http_request_buffer_enabled || may_be_sent_again && is_small && !request.expects_continue())
}

pub async fn read_ahead(transaction: &mut Transaction, client: &dyn Client) -> Result<(), Refusal> {
    let (records, request, mut body) = (&transaction.records, &transaction.request, BytesMut::new());
    let limit = records.http_max_post_size.unwrap_or(u64::MAX).min(records.http_post_copy_size as u64);
    let check = |len: u64| if len > limit { Err(Failure::Client(ClientFault::TooLarge)) } else { Ok(()) };
    check(request.framing.length().unwrap_or(0))?;
    if request.expects_continue() {
        client.send_interim(transaction, &Response::new(100));
    }
    let patience = transaction.silence(records.http_transaction_no_activity_timeout_in);
    while let Some(bytes) = client.receive_body(patience).await.map_err(Failure::Client)? {
        check((body.len() + bytes.len()) as u64)?;
        body.extend_from_slice(&bytes);
    }
    (transaction.request.framing, transaction.body) = (Framing::Length(body.len() as u64), Some(body.freeze()));
    Ok(())
}
