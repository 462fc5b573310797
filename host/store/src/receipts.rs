//! Receipts: the transactions that came with an idempotency key, so that one which is sent again is not made again.

use crate::error::Error;
use crate::transaction::Transaction;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The digest of the request.
    pub request: Vec<u8>,
    /// The version that the caller was told.
    pub version: u64,
}

impl Transaction {
    /// The receipt under a key, unless it has expired by `now`, in milliseconds since 1970.
    pub async fn receipt(&mut self, key: &[u8], now: i64) -> Result<Option<Receipt>, Error> {
        let query = "SELECT request, version FROM receipts WHERE key = $1 AND expires > $2";
        let row: Option<(Vec<u8>, i64)> = in_transaction!(&mut self.open, |open| sqlx::query_as(query)
            .bind(key)
            .bind(now)
            .fetch_optional(&mut **open)
            .await?);
        Ok(row.map(|(request, version)| Receipt { request, version: version.cast_unsigned() }))
    }

    pub async fn keep_receipt(&mut self, key: &[u8], receipt: &Receipt, expires: i64) -> Result<(), Error> {
        let query = "INSERT INTO receipts VALUES ($1, $2, $3, $4) ON CONFLICT (key) DO UPDATE
                     SET request = excluded.request, version = excluded.version, expires = excluded.expires";
        in_transaction!(&mut self.open, |open| {
            let query = sqlx::query(query).bind(key).bind(&receipt.request);
            query.bind(receipt.version.cast_signed()).bind(expires).execute(&mut **open).await?;
        });
        Ok(())
    }
}
