//! `tresse invite`: enrols a node.

use std::io::{self, IsTerminal, Write};
use std::net::Ipv4Addr;
use std::process::ExitCode;

use super::args::{AuthorityArg, DirArg};
use super::grant::GrantArgs;
use super::output::tell;
use super::qr;
use crate::folder::{Applicant, Folder};
use crate::settings;

#[derive(clap::Args)]
pub struct Args {
    /// The new node's name: letters, digits and hyphens
    name: String,
    /// Its overlay address [default: the lowest free one]
    #[arg(long, value_name = "IPV4")]
    address: Option<Ipv4Addr>,
    #[command(flatten)]
    grants: GrantArgs,
    /// What `tresse key` printed on the new node, whose private key then never travels
    #[arg(long)]
    key: Option<String>,
    /// Also draw the invitation as a QR code, on standard error
    #[arg(long)]
    qr: bool,
    #[command(flatten)]
    authority: AuthorityArg,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    // Comes first because its errors tell what to do about a wrong or forbidden folder.
    let authority = folder.authority(args.authority.path())?;
    let endpoints = settings::load(folder.config_path())?.endpoints;
    let key = args.key.as_deref().map(str::parse).transpose()?;
    let grants = args.grants.into();
    let applicant = Applicant { name: &args.name, address: args.address, grants, key };
    let member = folder.invite(&authority, applicant, &endpoints, |invitation| {
        let mut output = io::stdout();
        output.write_all(format!("{invitation}\n").as_bytes())?;
        output.flush()?;
        if args.qr {
            match qr::draw(invitation, io::stderr().is_terminal()) {
                // The invitation is out by now, so this must not count as a failure to deliver it.
                Some(picture) => drop(writeln!(io::stderr(), "{picture}")),
                None => tell("The invitation is too long for a QR code."),
            }
        }
        Ok(())
    })?;
    tell(format!(
        "Invited {} as {}. On that machine, run `tresse join -`.",
        member.name, member.id
    ));
    tell(match key {
        Some(_) => "Only that machine can use the invitation, but do not publish it.",
        None => "The invitation holds its private key, so send it privately.",
    });
    let network = authority.network();
    if let (Ok(revoked), Ok(rules)) = (folder.revoked(network), folder.amendments(network))
        && let Some(old) = revoked.entries().iter().rfind(|old| member.is_named(&old.name))
        && rules.restriction(old.key).is_some()
    {
        tell(format!(
            "The last {} was restricted. This one is not, until you run `tresse restrict`.",
            old.name
        ));
    }
    if endpoints.is_empty() {
        tell("This node has no `endpoints`, so the new one needs --mesh or `peers` to find it.");
    }
    Ok(ExitCode::SUCCESS)
}
