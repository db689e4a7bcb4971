package tresse.example;

import android.net.ConnectivityManager;
import android.net.LinkAddress;
import android.net.LinkProperties;
import android.net.Network;
import android.net.NetworkCapabilities;
import android.net.VpnService;
import android.os.ParcelFileDescriptor;
import android.system.ErrnoException;
import android.system.Os;
import android.system.OsConstants;
import android.util.Log;
import java.io.FileDescriptor;
import java.io.IOException;
import java.net.Inet4Address;
import java.net.InetAddress;
import java.util.ArrayList;
import java.util.List;
import tresse.Tresse;

/** Follows the best network of one kind, such as Wi-Fi, and tells Tresse of it. */
final class Uplink extends ConnectivityManager.NetworkCallback {
    /** The address with which Android translates IPv4 on a network that has none (RFC 7335). */
    private static final byte[] TRANSLATED = {(byte) 192, 0, 0, 4};

    private final VpnService service;
    private final Tresse tresse;
    private final String name;
    private final boolean savesData;

    private LinkProperties link;
    private NetworkCapabilities capabilities;
    private boolean hasSockets;

    Uplink(VpnService service, Tresse tresse, String name, boolean savesData) {
        this.service = service;
        this.tresse = tresse;
        this.name = name;
        this.savesData = savesData;
    }

    /** A better network takes over with no word that the last one is lost. */
    @Override
    public void onAvailable(Network network) {
        link = null;
        capabilities = null;
        hasSockets = false;
    }

    @Override
    public void onCapabilitiesChanged(Network network, NetworkCapabilities capabilities) {
        this.capabilities = capabilities;
        report(network);
    }

    @Override
    public void onLinkPropertiesChanged(Network network, LinkProperties link) {
        this.link = link;
        report(network);
    }

    @Override
    public void onLost(Network network) {
        try {
            tresse.networkDown(name);
        } catch (IOException error) {
            Log.w(TunnelService.TAG, "cannot report the loss of " + name, error);
        }
    }

    private void report(Network network) {
        if (link == null || capabilities == null) return;
        boolean metered =
                savesData
                        && !capabilities.hasCapability(
                                NetworkCapabilities.NET_CAPABILITY_NOT_METERED);
        try {
            if (hasSockets) {
                tresse.networkUp(name, addresses(), link.getMtu(), metered);
                return;
            }
            try (ParcelFileDescriptor v4 = socket(OsConstants.AF_INET);
                    ParcelFileDescriptor v6 = socket(OsConstants.AF_INET6)) {
                hold(v4, network);
                hold(v6, network);
                tresse.networkUp(name, addresses(), link.getMtu(), metered, v4.getFd(), v6.getFd());
                hasSockets = true;
            }
        } catch (IOException | ErrnoException error) {
            Log.w(TunnelService.TAG, "cannot use " + name, error);
        }
    }

    private List<InetAddress> addresses() throws IOException {
        List<InetAddress> addresses = new ArrayList<>();
        for (LinkAddress address : link.getLinkAddresses()) addresses.add(address.getAddress());
        if (addresses.stream().noneMatch(Inet4Address.class::isInstance)) {
            addresses.add(InetAddress.getByAddress(TRANSLATED));
        }
        return addresses;
    }

    private void hold(ParcelFileDescriptor socket, Network network) throws IOException {
        if (!service.protect(socket.getFd())) throw new IOException("the VPN has been revoked");
        network.bindSocket(socket.getFileDescriptor());
    }

    /** A DatagramSocket would serve both families at once, and Tresse wants one for each. */
    private static ParcelFileDescriptor socket(int family) throws IOException, ErrnoException {
        FileDescriptor socket = Os.socket(family, OsConstants.SOCK_DGRAM, 0);
        try {
            return ParcelFileDescriptor.dup(socket);
        } finally {
            Os.close(socket);
        }
    }
}
