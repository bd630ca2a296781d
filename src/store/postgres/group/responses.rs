//! The responses to requests that had an `Idempotency-Key`.

use std::io;

use super::Tables;
use crate::registry::{MOST_RESPONSES_OF_A_TENANT, RESPONSE_LIFETIME, ResponseKey};
use crate::store::postgres::Durability;

impl Tables {
    /// Gives the value that the key has. If it has none, it gets this one.
    pub async fn get_or_put_response(&self, key: &ResponseKey, value: &str) -> io::Result<Option<String>> {
        // A row that is left as it is gets locked all the same, so it is still there to be read.
        let put = "INSERT INTO responses VALUES ($1, $2, $3, now() + make_interval(secs => $4))
            ON CONFLICT (tenant_hash, key) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at
            WHERE responses.expires_at <= now()";
        let get = "SELECT value FROM responses WHERE tenant_hash = $1 AND key = $2";
        let trim = "DELETE FROM responses WHERE tenant_hash = $1 AND key = ANY(ARRAY(
            SELECT key FROM responses WHERE tenant_hash = $1 ORDER BY expires_at DESC OFFSET $2
            FOR UPDATE SKIP LOCKED))";
        let (connection, tenant) = (self.connection().await?, key.tenant.as_deref().unwrap_or_default());
        connection.begin(Durability::Confirmed).await?;
        let mut found = None;
        if connection.execute(put, &[&tenant, &key.key, &value, &RESPONSE_LIFETIME.as_secs_f64()]).await? == 0
        {
            found = Some(connection.query_one(get, &[&tenant, &key.key]).await?.get(0));
        } else if key.tenant.is_some() {
            connection.execute(trim, &[&tenant, &(MOST_RESPONSES_OF_A_TENANT as i64)]).await?;
        }
        connection.commit().await.map(|()| found)
    }

    /// `None` frees the key.
    pub async fn replace_response(&self, key: &ResponseKey, value: Option<&str>) -> io::Result<()> {
        let (connection, tenant) = (self.connection().await?, key.tenant.as_deref().unwrap_or_default());
        let update = "UPDATE responses SET value = $3 WHERE tenant_hash = $1 AND key = $2";
        let delete = "DELETE FROM responses WHERE tenant_hash = $1 AND key = $2";
        match value {
            Some(value) => connection.execute(update, &[&tenant, &key.key, &value]).await.map(drop),
            None => connection.execute(delete, &[&tenant, &key.key]).await.map(drop),
        }
    }
}
