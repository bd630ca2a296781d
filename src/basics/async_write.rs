//! What the wrappers around a socket have in common.

/// Completes an `impl AsyncWrite` that defines only `poll_write_vectored`. Plain writes go through that
/// method, and flushing and shutting down go to the stream in `$field`.
macro_rules! forward_async_write {
    ($field:tt) => {
        fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
            self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
        }

        fn is_write_vectored(&self) -> bool {
            true
        }

        fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
            Pin::new(&mut self.$field).poll_flush(cx)
        }

        fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
            Pin::new(&mut self.$field).poll_shutdown(cx)
        }
    };
}

pub(crate) use forward_async_write;
