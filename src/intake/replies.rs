//! Writes the line protocol's replies, also to a client that reads them late or never.

use std::time::Duration;

use bytes::BytesMut;
use futures_util::future::{BoxFuture, OptionFuture};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::WriteHalf;
use tokio::sync::mpsc;
use tokio::time::sleep;

/// The reply lines for a group of lines, once those are stored.
pub type Replies<'a> = BoxFuture<'a, Vec<u8>>;

/// About 200,000 replies, for a client that writes everything before it reads.
const MOST_UNREAD: usize = 16 << 20;

pub async fn write(mut socket: WriteHalf<'_>, mut groups: mpsc::Receiver<Replies<'_>>, patience: Duration) {
    let (mut unread, mut storing, mut more_may_come) = (BytesMut::new(), None, true);
    while more_may_come || !unread.is_empty() {
        let is_waiting_for_client = !more_may_come || unread.len() >= MOST_UNREAD;
        tokio::select! {
            biased;
            written = socket.write_buf(&mut unread), if !unread.is_empty() => match written {
                Ok(_) if unread.is_empty() => unread = BytesMut::new(),
                Ok(_) => {}
                Err(_) => break,
            },
            Some(replies) = OptionFuture::from(storing.as_mut()) => {
                unread.extend_from_slice(&(replies as Vec<u8>));
                storing = None;
            }
            group = groups.recv(), if storing.is_none() && !is_waiting_for_client => {
                more_may_come = group.is_some();
                storing = group;
            }
            () = sleep(patience), if is_waiting_for_client => break,
        }
    }
    // No reply may follow one that was dropped. The events are stored all the same.
    drop(unread);
    let _ = socket.shutdown().await;
    OptionFuture::from(storing).await;
    while let Some(group) = groups.recv().await {
        group.await;
    }
}
