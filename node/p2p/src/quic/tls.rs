//! libp2p's TLS, with the fastest cipher first. `libp2p-tls` makes and checks the certificates.

use std::sync::Arc;

use libp2p::{PeerId, identity::Keypair};
use libp2p_tls::certificate::{self, P2pCertificate};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::aws_lc_rs::{self, cipher_suite},
    pki_types::{CertificateDer, ServerName, UnixTime},
    version::TLS13,
};

/// Parsing checks the certificate's own signature, and that of the peer's key in it.
fn checked<'a>(certificate: &'a CertificateDer<'a>) -> Result<P2pCertificate<'a>, Error> {
    certificate::parse(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

/// Who is at the other end of a connection.
pub(super) fn peer_of(connection: &quinn::Connection) -> Option<PeerId> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    Some(checked(chain.first()?).ok()?.peer_id())
}

/// Accepts any peer that proves its ID. The swarm then compares that ID with the one that it
/// dialled.
#[derive(Debug)]
struct AnyPeer(Vec<SignatureScheme>);

impl ServerCertVerifier for AnyPeer {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        further: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !further.is_empty() {
            return Err(CertificateError::UnknownIssuer.into());
        }
        checked(own).map(|_| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        transcript: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match checked(certificate)?.verify_signature(signed.scheme, transcript, signed.signature())
        {
            Ok(()) => Ok(HandshakeSignatureValid::assertion()),
            Err(_) => Err(CertificateError::BadSignature.into()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}

/// A server takes the first cipher that the client offers, so only the client's side is changed.
pub(super) fn configure(keypair: &Keypair) -> (QuicClientConfig, QuicServerConfig) {
    const SUITS: &str = "an Ed25519 key and TLS 1.3 suit QUIC";
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites =
        vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
    let verifier = AnyPeer(provider.signature_verification_algorithms.supported_schemes());
    let stock = libp2p_tls::make_client_config(keypair, None).expect(SUITS);
    let mut client = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&TLS13])
        .expect(SUITS)
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(stock.client_auth_cert_resolver);
    client.alpn_protocols = stock.alpn_protocols;
    // Resumption is off, since session tickets are kept by host, and several peers may share a
    // host.
    client.resumption = Resumption::disabled();
    let server = libp2p_tls::make_server_config(keypair).expect(SUITS);
    (client.try_into().expect(SUITS), server.try_into().expect(SUITS))
}

#[cfg(test)]
mod tests {
    use quinn::{Endpoint, ServerConfig};
    use rustls::sign::{CertifiedKey, SingleCertAndKey};

    use super::*;

    #[tokio::test]
    async fn a_server_must_hold_the_key_of_one_sound_certificate() {
        let keypair = Keypair::generate_ed25519();
        let [(own, key), (copied, _)] = [(); 2].map(|()| certificate::generate(&keypair).unwrap());
        let mut forged = own.to_vec();
        *forged.last_mut().unwrap() ^= 1;
        let key = aws_lc_rs::sign::any_supported_type(&key).unwrap();
        for (chain, is_sound) in [
            (vec![own.clone()], true),
            (vec![copied.clone()], false),
            (vec![forged.into()], false),
            (vec![own, copied], false),
        ] {
            let mut tls = libp2p_tls::make_server_config(&keypair).unwrap();
            tls.cert_resolver =
                Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key.clone())));
            let config =
                ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).unwrap()));
            let server = Endpoint::server(config, "127.0.0.1:0".parse().unwrap()).unwrap();
            let client =
                quinn::ClientConfig::new(Arc::new(configure(&Keypair::generate_ed25519()).0));
            let dial =
                server.connect_with(client, server.local_addr().unwrap(), "127.0.0.1").unwrap();
            let (dialled, _) = tokio::join!(dial, async { server.accept().await.unwrap().await });
            let peer = dialled.ok().map(|connection| peer_of(&connection));
            assert_eq!(peer, is_sound.then_some(Some(keypair.public().to_peer_id())));
        }
    }
}
