package tresse.example;

import android.content.BroadcastReceiver;
import android.content.Context;
import android.content.Intent;
import android.content.IntentFilter;
import android.content.pm.PackageManager;
import android.net.ConnectivityManager;
import android.net.NetworkCapabilities;
import android.net.NetworkRequest;
import android.net.VpnService;
import android.os.BatteryManager;
import android.os.Handler;
import android.os.HandlerThread;
import android.os.ParcelFileDescriptor;
import android.util.Log;
import java.io.IOException;
import java.net.InetAddress;
import java.util.ArrayList;
import java.util.List;
import tresse.Tresse;

/** Runs the node on Android's TUN device, over Wi-Fi and cellular together. */
public final class TunnelService extends VpnService {
    static final String TAG = "Tresse";
    static final String DISCONNECT = "tresse.example.DISCONNECT";

    private static volatile Tresse tresse;
    private static volatile String whyNot = "Not connected.";

    /** Runs everything below in order, and off the main thread. */
    private Handler worker;

    private final List<Uplink> uplinks = new ArrayList<>();

    private final BroadcastReceiver battery =
            new BroadcastReceiver() {
                @Override
                public void onReceive(Context context, Intent intent) {
                    reportBattery(intent);
                }
            };

    /** The node's status as JSON. The exception says why there is none. */
    static String status() throws IOException {
        Tresse running = tresse;
        if (running == null) throw new IOException(whyNot);
        return running.status();
    }

    @Override
    public void onCreate() {
        HandlerThread thread = new HandlerThread(TAG);
        thread.start();
        worker = new Handler(thread.getLooper());
    }

    /** Android also calls this, for an always-on VPN or after it has ended the process. */
    @Override
    public int onStartCommand(Intent intent, int flags, int startId) {
        boolean wanted = intent == null || !DISCONNECT.equals(intent.getAction());
        worker.post(
                () -> {
                    disconnect("Not connected.");
                    try {
                        if (wanted) connect();
                    } catch (IOException
                            | PackageManager.NameNotFoundException
                            | RuntimeException error) {
                        disconnect("Cannot connect: " + error.getMessage());
                    }
                    if (tresse == null) stopSelf(startId);
                });
        return START_STICKY;
    }

    @Override
    public void onRevoke() {
        worker.post(() -> disconnect("The VPN was switched off, or another has taken over."));
        super.onRevoke();
    }

    @Override
    public void onDestroy() {
        worker.post(() -> disconnect(whyNot));
        worker.getLooper().quitSafely();
    }

    private void connect() throws IOException, PackageManager.NameNotFoundException {
        Profile profile = new Profile(this);
        Tresse.Device device = new Tresse.Device(profile.folder, profile.settings());
        Builder builder = new Builder().setSession(TAG).setMtu(device.mtu).setMetered(false);
        for (InetAddress address : device.addresses) {
            builder.addAddress(address, 8 * address.getAddress().length);
        }
        for (InetAddress server : device.nameServers) builder.addDnsServer(server);
        for (Tresse.Route route : device.routes) builder.addRoute(route.address, route.length);
        // The names of the endpoints have to be looked up before there is a tunnel.
        builder.addDisallowedApplication(getPackageName());

        try (ParcelFileDescriptor tun = builder.establish()) {
            if (tun == null) throw new IOException("the permission for a VPN was withdrawn");
            tresse = new Tresse(profile.folder, profile.settings(), tun.getFd());
        }
        registerReceiver(battery, new IntentFilter(Intent.ACTION_BATTERY_CHANGED), null, worker);
        request("wifi", NetworkCapabilities.TRANSPORT_WIFI, profile);
        request("cellular", NetworkCapabilities.TRANSPORT_CELLULAR, profile);
        request("ethernet", NetworkCapabilities.TRANSPORT_ETHERNET, profile);
    }

    /** Android keeps a network up while it is requested, even beside a better one. */
    private void request(String name, int transport, Profile profile) {
        NetworkRequest request =
                new NetworkRequest.Builder()
                        .addTransportType(transport)
                        .addCapability(NetworkCapabilities.NET_CAPABILITY_INTERNET)
                        .build();
        Uplink uplink = new Uplink(this, tresse, name, profile.savesData());
        getSystemService(ConnectivityManager.class).requestNetwork(request, uplink, worker);
        uplinks.add(uplink);
    }

    private void reportBattery(Intent state) {
        int level = state.getIntExtra(BatteryManager.EXTRA_LEVEL, -1);
        int scale = state.getIntExtra(BatteryManager.EXTRA_SCALE, -1);
        boolean plugged = state.getIntExtra(BatteryManager.EXTRA_PLUGGED, 0) != 0;
        if (tresse == null || level < 0 || scale <= 0) return;
        try {
            tresse.setBattery(100 * level / scale, plugged);
        } catch (IOException error) {
            Log.w(TAG, "cannot report the battery", error);
        }
    }

    private void disconnect(String why) {
        whyNot = why;
        Tresse running = tresse;
        if (running == null) return;
        tresse = null;
        uplinks.forEach(getSystemService(ConnectivityManager.class)::unregisterNetworkCallback);
        uplinks.clear();
        unregisterReceiver(battery);
        try {
            running.close();
        } catch (IOException error) {
            whyNot = "The node had failed: " + error.getMessage();
        }
    }
}
