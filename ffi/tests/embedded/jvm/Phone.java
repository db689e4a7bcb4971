import java.io.BufferedReader;
import java.io.File;
import java.io.IOException;
import java.io.InputStreamReader;
import java.net.InetAddress;
import java.net.NetworkInterface;
import java.nio.charset.StandardCharsets;
import java.util.Collections;
import java.util.List;
import java.util.StringJoiner;
import tresse.Tresse;

/** Stands in for Android: drives the bridge by one order per line, and answers with one line. */
public final class Phone {
    private static Tresse tresse;

    private static native int openTun(String name);

    private static native int socketOn(String network, boolean ipv6);

    private static native void close(int descriptor);

    public static void main(String[] arguments) throws IOException {
        System.loadLibrary("tresse_bridge");
        Tresse.logTo(2);
        var orders = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String order; (order = orders.readLine()) != null; ) {
            try {
                System.out.println(obey(new File(arguments[0]), arguments[1], order));
            } catch (IOException error) {
                System.out.println("error: " + error.getMessage());
            }
        }
    }

    private static String obey(File folder, String settings, String order) throws IOException {
        String[] words = order.split(" ");
        switch (words[0]) {
            case "join":
                Tresse.join(folder, order);
                break;
            case "device":
                return commands(new Tresse.Device(folder, settings), words[1]);
            case "start":
                int tun = openTun(words[1]);
                tresse = new Tresse(folder, settings, tun);
                close(tun);
                break;
            case "up":
                int[] sockets = {socketOn(words[1], false), socketOn(words[1], true)};
                tresse.networkUp(words[1], addresses(words[1]), 0, false, sockets);
                for (int socket : sockets) close(socket);
                break;
            case "metered":
                tresse.networkUp(words[1], addresses(words[1]), 0, true);
                break;
            case "down":
                tresse.networkDown(words[1]);
                break;
            case "battery":
                tresse.setBattery(Integer.parseInt(words[1]), false);
                break;
            case "status":
                return tresse.status();
            case "stop":
                tresse.close();
                break;
            default:
                throw new IllegalArgumentException(order);
        }
        return "done";
    }

    private static List<InetAddress> addresses(String network) throws IOException {
        return Collections.list(NetworkInterface.getByName(network).getInetAddresses());
    }

    /** What VpnService.Builder would do, as a line for a shell. */
    private static String commands(Tresse.Device device, String tun) {
        StringJoiner line = new StringJoiner("; ip ", "ip ", "");
        line.add("tuntap add " + tun + " mode tun user 0");
        line.add("link set " + tun + " up mtu " + device.mtu);
        for (InetAddress address : device.addresses) {
            line.add("address add " + address.getHostAddress() + " dev " + tun);
        }
        for (Tresse.Route route : device.routes) {
            String prefix = route.address.getHostAddress() + "/" + route.length;
            line.add("route add " + prefix + " metric 1 dev " + tun);
        }
        return line.toString();
    }
}
