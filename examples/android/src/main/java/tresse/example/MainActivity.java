package tresse.example;

import android.app.Activity;
import android.content.Intent;
import android.graphics.Typeface;
import android.net.VpnService;
import android.os.Bundle;
import android.text.InputType;
import android.view.View;
import android.widget.Button;
import android.widget.CheckBox;
import android.widget.EditText;
import android.widget.LinearLayout;
import android.widget.ScrollView;
import android.widget.TextView;
import java.io.IOException;
import java.util.Locale;
import org.json.JSONArray;
import org.json.JSONException;
import org.json.JSONObject;
import tresse.Tresse;

/** Takes an invitation, connects, and shows the links. */
public final class MainActivity extends Activity {
    private static final int CONSENT = 1;
    private static final long REFRESH_MILLIS = 1000;
    private static final int MARGIN_DP = 16;

    private final Runnable refresh = this::refresh;
    private Profile profile;
    private LinearLayout column;
    private EditText invitation;
    private EditText exit;
    private CheckBox savesData;
    private TextView complaint;
    private TextView links;

    @Override
    protected void onCreate(Bundle saved) {
        super.onCreate(saved);
        profile = new Profile(this);
        column = new LinearLayout(this);
        column.setOrientation(LinearLayout.VERTICAL);
        int margin = Math.round(MARGIN_DP * getResources().getDisplayMetrics().density);
        column.setPadding(margin, margin, margin, margin);

        invitation = field("Invitation (needed only once)");
        exit = field("The exit's name, to reach the Internet through it");
        exit.setText(profile.exit());
        savesData = add(new CheckBox(this));
        savesData.setText("Use metered networks only while the others fail");
        savesData.setChecked(profile.savesData());
        button("Connect", this::connect);
        button("Disconnect", () -> startService(service().setAction(TunnelService.DISCONNECT)));
        complaint = add(new TextView(this));
        links = add(new TextView(this));
        links.setTypeface(Typeface.MONOSPACE);

        ScrollView page = new ScrollView(this);
        page.addView(column);
        setContentView(page);
    }

    @Override
    protected void onResume() {
        super.onResume();
        refresh();
    }

    @Override
    protected void onPause() {
        links.removeCallbacks(refresh);
        super.onPause();
    }

    @Override
    protected void onActivityResult(int request, int result, Intent data) {
        if (result == RESULT_OK) {
            startService(service());
        } else {
            complaint.setText("Tresse cannot connect without the permission for a VPN.");
        }
    }

    private void connect() {
        complaint.setText("");
        try {
            String pasted = invitation.getText().toString().trim();
            if (!pasted.isEmpty()) Tresse.join(profile.folder, pasted);
            invitation.setText("");
            profile.choose(exit.getText().toString().trim(), savesData.isChecked());
        } catch (IOException error) {
            complaint.setText(error.getMessage());
            return;
        }
        Intent consent = VpnService.prepare(this);
        if (consent == null) {
            startService(service());
        } else {
            startActivityForResult(consent, CONSENT);
        }
    }

    private void refresh() {
        try {
            links.setText(describe(new JSONObject(TunnelService.status())));
        } catch (IOException | JSONException error) {
            links.setText(error.getMessage());
        }
        links.postDelayed(refresh, REFRESH_MILLIS);
    }

    private static String describe(JSONObject status) throws JSONException {
        StringBuilder text = new StringBuilder(status.getString("name"));
        text.append(" at ").append(status.getJSONArray("addresses").getString(0)).append("\n\n");
        JSONArray links = status.getJSONArray("links");
        if (links.length() == 0) text.append("No link yet.");
        for (int index = 0; index < links.length(); index++) {
            JSONObject link = links.getJSONObject(index);
            text.append(
                    String.format(
                            Locale.ROOT,
                            "%-8s to %s: %s%s\n",
                            link.getString("interface"),
                            link.getString("neighbour"),
                            link.getString("state"),
                            link.isNull("rtt_ms") ? "" : ", " + link.getLong("rtt_ms") + " ms"));
        }
        return text.toString();
    }

    private Intent service() {
        return new Intent(this, TunnelService.class);
    }

    private EditText field(String hint) {
        EditText field = add(new EditText(this));
        field.setHint(hint);
        // A keyboard neither corrects nor learns such text, and an invitation holds a private key.
        field.setInputType(
                InputType.TYPE_CLASS_TEXT | InputType.TYPE_TEXT_VARIATION_VISIBLE_PASSWORD);
        return field;
    }

    private void button(String label, Runnable action) {
        Button button = add(new Button(this));
        button.setText(label);
        button.setOnClickListener(view -> action.run());
    }

    private <T extends View> T add(T view) {
        column.addView(view);
        return view;
    }
}
