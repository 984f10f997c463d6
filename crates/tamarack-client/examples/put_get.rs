//! Stores a file and reads it back: `cargo run -p tamarack-client --example put_get -- FILE`.
//!
//! It finds the cluster through `TAMARACK_ENDPOINT`, `TAMARACK_ACCESS_KEY` and `TAMARACK_CA`.

use std::error::Error;

use tamarack_client::{Client, ErrorKind, PutOptions};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).map_or_else(std::env::current_exe, |path| Ok(path.into()))?;
    let client = Client::from_env()?;
    match client.create_bucket("example").await {
        Err(error) if error.kind() != ErrorKind::BucketExists => return Err(error.into()),
        _ => {}
    }

    let options = PutOptions::default().metadata("from", "the-sdk-example");
    let object = client.put_file("example", "file", &path, &options).await?;
    println!("put {} bytes as version {}", object.size, object.version);

    if client.get("example", "file").await? != std::fs::read(&path)? {
        return Err("the bytes read back differ from the file".into());
    }
    println!("got the same bytes back");
    Ok(())
}
